# Build from the root of the checkout:  docker build -f docker/Dockerfile -t thermo-oed .
# BASE is any Debian or Ubuntu image whose archive has python3-dolfinx-real and Python 3.11+.
ARG BASE=debian:13-slim
FROM ${BASE}

# The compiler stays in the image: DOLFINx compiles each new form when it first meets it.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        python3-dolfinx-real python3-gmsh python3-scipy libopenblas0-pthread \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

# DOLFINx was built against Debian's NumPy and SciPy, so pip must keep them.
COPY . /tmp/source
RUN python3 -m venv --system-site-packages /opt/oed \
    && /opt/oed/bin/pip freeze | grep -iE '^(numpy|scipy)==' >/opt/oed/constraints.txt \
    && /opt/oed/bin/pip install --no-cache-dir --constraint /opt/oed/constraints.txt \
        "/tmp/source[formats,spreadsheets,umbridge]" \
    && mv /tmp/source/docker/warm-up /opt/oed/bin/ \
    && rm -rf /tmp/source

# Caches lie outside any home, because --user may name an id that has none.
# Open MPI must accept root, more ranks than cores, and a container without ssh or ptrace.
ENV PATH=/opt/oed/bin:$PATH \
    LANG=C.UTF-8 \
    XDG_CACHE_HOME=/var/cache/oed \
    NUMBA_CACHE_DIR=/var/cache/oed/numba \
    MPLCONFIGDIR=/var/cache/oed/matplotlib \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    OMPI_MCA_smsc=^cma \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    PRTE_MCA_hwloc_default_binding_policy=none

RUN useradd --create-home --uid 1000 oed \
    && install -d -o oed -g oed /study \
    && warm-up \
    && chmod -R a+rwX /var/cache/oed

USER 1000:1000
WORKDIR /study
ENTRYPOINT ["oed"]
CMD ["--help"]
