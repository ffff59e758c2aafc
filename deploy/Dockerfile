# One image for the driver, the scheduler and the workers. From the repository's root:
#   docker build -f deploy/Dockerfile -t dnmf .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY dnmf dnmf
RUN python -m venv /opt/dnmf && /opt/dnmf/bin/pip install --no-cache-dir ".[text,formats,s3]"

FROM python:3.12-slim
COPY --from=build /opt/dnmf /opt/dnmf
# Only /tmp is ever written. Kernels compile there on first use, for the node's own processor.
ENV PATH=/opt/dnmf/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["dnmf", "--help"]
