"""The Python calls behind the commands. `import miniorbit` offers them all."""
