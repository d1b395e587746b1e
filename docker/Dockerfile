# This image has not been built. Its steps, in install.sh, have been run outside Docker.
# From the root of the checkout: docker build -f docker/Dockerfile -t mh2m .
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/mh2m
RUN bash /opt/mh2m/docker/install.sh mh2m /data

USER mh2m
WORKDIR /data
CMD ["mh2m", "demo"]
