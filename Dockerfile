FROM python:3.11-slim AS build
WORKDIR /src
COPY . .
# This also compiles the numerical loops, for every processor of this architecture.
RUN python -m venv /opt/sketchd && /opt/sketchd/bin/pip install --no-cache-dir '.[tested,tested-dask]'

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home sketchd && install -d -o sketchd -g sketchd /data
# The base image has no bytecode for the standard library, and the service's user could not store any.
RUN python -m compileall -q -x site-packages /usr/local/lib/python3.11
COPY --from=build /opt/sketchd /opt/sketchd

# Inside a container the service listens on every interface, so it needs keys: the first start prints one.
ENV PATH=/opt/sketchd/bin:$PATH \
    SKETCHD_HOST=0.0.0.0 \
    SKETCHD_PORT=8080 \
    SKETCHD_ADDRESS_FILE=/dev/shm/sketchd-address \
    SKETCHD_DATA_DIR=/data
USER 10001
WORKDIR /home/sketchd
VOLUME /data
EXPOSE 8080 50051

HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-m", "sketchd.runtime.health"]
ENTRYPOINT ["sketchd"]
CMD ["serve", "--create-admin-key"]
