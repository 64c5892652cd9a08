FROM python:3.13-slim AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
RUN python -m venv /opt/riskcast
COPY requirements/run.txt requirements/
RUN /opt/riskcast/bin/pip install --require-hashes --requirement requirements/run.txt
COPY pyproject.toml README.md LICENSE ./
COPY riskcast riskcast
COPY service service
COPY workers workers
COPY migrations migrations
RUN /opt/riskcast/bin/pip install --no-deps --no-build-isolation .

FROM python:3.13-slim
RUN useradd --create-home --uid 10001 riskcast
COPY --from=build /opt/riskcast /opt/riskcast
ENV PATH=/opt/riskcast/bin:$PATH NUMBA_CACHE_DIR=/home/riskcast/kernels
USER 10001
WORKDIR /home/riskcast
# Kernels are compiled for the processor at hand. On another kind, each process compiles them again as it starts.
RUN python -m riskcast.warming
EXPOSE 8000
CMD ["riskcast", "serve", "--host", "0.0.0.0"]
