# One image for the driver, the scheduler and the workers. From the repository's root:
#   docker build -f deploy/Dockerfile -t dnmf .
ARG BASE=python:3.12-slim
# Kernels are compiled for this processor. For Arm, or x86 without AVX2, give "generic".
ARG CPU=x86-64-v3

FROM ${BASE} AS build
ARG CPU
WORKDIR /source
COPY pyproject.toml README.md deploy/compile_kernels.py ./
COPY dnmf dnmf
# numba knows its cache by the sources' times, of which an image keeps only whole seconds.
RUN python3 -m venv /opt/dnmf \
    && /opt/dnmf/bin/pip install --no-cache-dir ".[text,formats,s3,dashboard]" \
    && find /opt/dnmf/lib -path "*/dnmf/_kernels/*.py" -exec touch -d @1000000000 {} + \
    && NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/opt/dnmf/share/dnmf/kernels \
    /opt/dnmf/bin/python -P compile_kernels.py \
    && chmod -R a+rX /opt/dnmf/share/dnmf

FROM ${BASE}
ARG CPU
COPY --from=build /opt/dnmf /opt/dnmf
# Only /tmp is ever written. dnmf copies the compiled kernels there, and adds any that a job lacks.
ENV PATH=/opt/dnmf/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1 \
    NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/tmp/numba
USER 10001:10001
WORKDIR /tmp
CMD ["dnmf", "--help"]
