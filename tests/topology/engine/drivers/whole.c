/* The whole shaper as a program. Its argument is the file descriptor of the tables. */
#include <stdlib.h>

#include "engine.h"

int main(int count, char **arguments)
{
    return link_engine_main(atoi(arguments[count - 1]));
}
