# miniorbit on the userspace back end, for Docker, podman and Vagrant. See docs/install.md.
#   docker build -t miniorbit .
#   docker run --rm -it --privileged -v "$PWD:/vagrant" miniorbit miniorbit compare demo
ARG BASE=debian:13-slim
FROM $BASE
ENV MINIORBIT_VENV=/opt/miniorbit PATH=/opt/miniorbit/bin:$PATH LANG=C.UTF-8
COPY . /usr/src/miniorbit
RUN PIP_NO_CACHE_DIR=1 bash /usr/src/miniorbit/scripts/setup.sh && apt-get clean
WORKDIR /vagrant
CMD ["bash"]
