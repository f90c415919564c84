# From the checkout: docker build -f deploy/container/Dockerfile -t plantwatch:0.1.0 .
# Add --build-arg SIZE=small for an image that only runs fitted models.
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
ARG SIZE=full
RUN sh deploy/offline/bundle.sh "--size=$SIZE" /bundle

FROM python:3.11-slim-bookworm
RUN --mount=from=build,source=/bundle,target=/bundle sh /bundle/install.sh /opt/plantwatch
RUN install -d -o 10001 -g 10001 /var/lib/plantwatch
ENV PATH=/opt/plantwatch/current/bin:$PATH STATE_DIRECTORY=/var/lib/plantwatch OPENBLAS_NUM_THREADS=1
USER 10001:10001
VOLUME /var/lib/plantwatch
EXPOSE 19107
HEALTHCHECK --start-period=60s --timeout=10s CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:19107', timeout=5); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["plantwatch"]
CMD ["run", "/etc/plantwatch/plantwatch.yaml", "--listen", "0.0.0.0:19107"]
