# miniorbit on the userspace back end, for Docker, podman and Vagrant. See docs/install.md.
#   docker build -t miniorbit .
#   docker run --rm -it --privileged -v "$PWD:/vagrant" -p 127.0.0.1:8642:8642 miniorbit \
#       miniorbit compare demo --live
ARG BASE=debian:13-slim
FROM $BASE
ENV MINIORBIT_VENV=/opt/miniorbit PATH=/opt/miniorbit/bin:$PATH LANG=C.UTF-8
ENV MINIORBIT_LIVE_ADDRESS=0.0.0.0:8642
EXPOSE 8642
COPY . /usr/src/miniorbit
RUN PIP_NO_CACHE_DIR=1 bash /usr/src/miniorbit/scripts/setup.sh && apt-get clean
WORKDIR /vagrant
CMD ["bash"]
