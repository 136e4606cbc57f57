# For hosts with an NVIDIA GPU and the NVIDIA Container Toolkit. This image has never been built.
#   docker build -t tdnet .
#   docker run --rm --gpus all tdnet
#   docker run --rm --gpus all -v "$PWD:/data" -v tdnet-cache:/cache tdnet tdnet encode photos/ -o packed/
# The devel image is needed because pycuda is compiled against the CUDA headers.
FROM nvidia/cuda:13.0.1-cudnn-devel-ubuntu24.04

RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
RUN python3 -m venv /opt/tdnet
ENV PATH=/opt/tdnet/bin:$PATH TDNET_CACHE=/cache

COPY . /src
RUN pip install --no-cache-dir "/src[gpu,bench]"

WORKDIR /data
CMD ["tdnet", "doctor"]
