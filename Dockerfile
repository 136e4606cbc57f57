# For hosts with an NVIDIA GPU and the NVIDIA Container Toolkit. This image has never been built.
#   docker build -t tdnet .
#   docker run --rm --gpus all tdnet
#   docker run --rm --gpus all -v "$PWD:/data" -v tdnet-cache:/cache tdnet tdnet encode photos/ -o packed/
# For a driver for CUDA 12, add to the build: --build-arg CUDA=12.8.1 --build-arg EXTRA=gpu-cu12
# The devel image is needed because pycuda is compiled against nvcc's toolkit, libcuda and libcurand.
ARG CUDA=13.0.1
FROM nvidia/cuda:${CUDA}-cudnn-devel-ubuntu24.04
ARG EXTRA=gpu

RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
RUN python3 -m venv /opt/tdnet
ENV PATH=/opt/tdnet/bin:$PATH TDNET_CACHE=/cache

COPY . /src
RUN pip install --no-cache-dir "/src[${EXTRA},bench]"

WORKDIR /data
CMD ["tdnet", "doctor"]
