# From the repository's root: docker build -f deploy/Dockerfile -t rrvq:0.3.0 .
FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/rrvq \
    && /opt/rrvq/bin/pip install --no-cache-dir -c /src/constraints.txt "/src[postgres,web]"

FROM python:3.11-slim
COPY --from=build /opt/rrvq /opt/rrvq
RUN useradd --uid 10001 --user-group --home-dir /var/lib/rrvq --create-home rrvq \
    && install -d -o rrvq -g rrvq /var/cache/rrvq
ENV PATH=/opt/rrvq/bin:$PATH NUMBA_CACHE_DIR=/var/cache/rrvq
USER 10001:10001
WORKDIR /var/lib/rrvq
# The demo runs both ends, and so leaves their kernels compiled.
RUN rrvq demo --output /tmp/demo && rm -r /tmp/demo
EXPOSE 7450 7452
ENTRYPOINT ["rrvq"]
CMD ["--help"]
