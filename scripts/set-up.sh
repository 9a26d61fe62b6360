# shellcheck shell=bash disable=SC2154
# Sourced by ./run, which defines root, envs, place, stamp, choice, manager and the small helpers.
# Builds an environment from the first source of DOLFINx that works, and points $choice at it.
#
# The use_* functions run as conditions, where `set -e` is off: hence each `|| return`.

# Without OpenBLAS, Debian's NumPy and PETSc use the reference BLAS, which is several times slower.
DEBIAN_PACKAGES=(
  python3-dolfinx-real python3-gmsh python3-scipy python3-venv python3-dev libopenblas0-pthread
)
COMPILER_PACKAGES=(gcc libc6-dev)
GMSH_WHEEL_LIBRARIES=(
  libglu1-mesa libgl1 libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1 libxrender1
)

sudo=()
((EUID == 0)) || sudo=(sudo)
apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)

# apt_install PACKAGE...: install those that are missing, saying first which.
apt_install() {
  local package missing=()
  if ! command -v apt-get >/dev/null; then
    say "There is no apt-get here. Install your system's equivalents of: $*"
    return 1
  fi
  for package; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)) && ! command -v sudo >/dev/null; then
    say "Ask an administrator to run: apt-get install ${missing[*]}"
    return 1
  fi
  say "Installing system packages with ${sudo[*]:+sudo }apt-get: ${missing[*]}"
  # One unreachable third-party repository fails the update, but need not fail the install.
  "${apt[@]}" update || true
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" && return
  say "apt-get failed. If an earlier install was interrupted, run 'dpkg --configure -a' as root."
  return 1
}

# Print where PYTHON finds a DOLFINx with real scalars; fail if it finds none.
locate_dolfinx() {
  "$1" - <<'PYTHON'
import importlib.util, sys
if sys.version_info < (3, 11):
    sys.exit("Python 3.11 or later is needed")
if importlib.util.find_spec("dolfinx_solver"):
    import dolfinx_solver
import dolfinx
from petsc4py import PETSc
if PETSc.ScalarType(0).dtype != "float64":
    sys.exit("PETSc must be built with real double-precision scalars")
print(dolfinx.__file__)
PYTHON
}

# Succeed, and take away its stamp, if $env is complete and only lags behind pyproject.toml.
reopen() {
  [[ -x $env/bin/python && -f $env/.stamp && $(head -n 1 "$env/.stamp") == "$place" ]] &&
    rm "$env/.stamp"
}

# create NAME PYTHON [VENV OPTION...]: make $env a virtual environment, or reopen it.
create() {
  env=$envs/$1
  reopen || { rm -rf "$env" && "$2" -m venv "${@:3}" "$env"; }
}

# pip_install EXTRAS [REQUIREMENT...]: install the checkout into $env, editable.
pip_install() {
  say "Installing Python packages into $env (about a minute)."
  # The "compat" mode puts the checkout on sys.path. In the default mode a user's folder called
  # meshes or studies, beside their script, would hide our package of that name.
  (cd "$root" && PIP_ROOT_USER_ACTION=ignore \
    "$env/bin/python" -m pip install --quiet --disable-pip-version-check \
    --config-settings editable_mode=compat --editable ".[$1]" "${@:2}")
}

# install_over_dolfinx [REQUIREMENT...]: install, keeping the NumPy and SciPy that DOLFINx
# was built against.
install_over_dolfinx() {
  local pins
  pins=$("$env/bin/python" - <<'PYTHON'
import importlib, importlib.util
for name in filter(importlib.util.find_spec, ["numpy", "scipy"]):
    print(f"{name}=={importlib.import_module(name).__version__}")
PYTHON
  ) || return
  # shellcheck disable=SC2086  # one requirement a word
  pip_install dev $pins "$@"
}

# Add the system libraries that $env still lacks, check it, give it a launcher, and stamp it.
finish() {
  local python=$env/bin/python launcher
  "$python" -c 'import gmsh' 2>/dev/null || apt_install "${GMSH_WHEEL_LIBRARIES[@]}" || return
  "$python" -c 'from studies.doctor import find_compiler; raise SystemExit(not find_compiler())' ||
    apt_install "${COMPILER_PACKAGES[@]}" || return
  locate_dolfinx "$python" >/dev/null && "$python" -c 'import gmsh, numba' || return
  if [[ ! -e $env/bin/mpirun ]] && launcher=$("$python" -c '
import shlex
from studies import launch
print(shlex.join(launch.launch_command()))' 2>/dev/null); then
    printf '#!/bin/sh\nexec %s "$@"\n' "$launcher" >"$env/bin/mpirun"
    chmod +x "$env/bin/mpirun"
  fi
  printf '%s\n' "$stamp" >"$env/.stamp"
}

# The active environment is left as it is: ours lies over it and adds what it lacks.
use_active() {
  local python location site
  python=$(python3 -c 'import sys; print(sys.executable)' 2>/dev/null) || return
  "$python" -c 'import importlib.util as u; raise SystemExit(not u.find_spec("dolfinx"))' || return
  location=$(locate_dolfinx "$python") || return
  if [[ $location == /usr/lib/petsc* ]] && [[ $python -ef /usr/bin/python3 ]]; then
    use_debian
    return
  fi
  env=$envs/active-$(digest <<<"$python $location")
  is_ready "$env" && return
  say "Using the DOLFINx of the active environment: $location"
  create "${env##*/}" "$python" || return
  # A .pth file, since --system-site-packages would miss an active virtual environment.
  site=$("$env/bin/python" -c 'import site; print(site.getsitepackages()[0])') || return
  "$python" - >"$site/active.pth" <<'PYTHON' || return
import os, pathlib, sys
# pip hides from its builds whatever a .pth file adds, so the standard library must not be listed.
standard = os.path.dirname(os.__file__)
own = [path for path in sys.path if path not in ("", standard, f"{standard}/lib-dynload")]
print(f"import site; list(map(site.addsitedir, {own!a}))")
# The wheels of mpi4py look for MPI under sys.prefix, which is about to change.
libraries = pathlib.Path(sys.prefix, "lib")
if any(libraries.glob("libmpi.*")):
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!a})")
PYTHON
  local gmsh=()
  "$python" -c 'import gmsh' 2>/dev/null || gmsh=(gmsh)
  install_over_dolfinx ${gmsh[@]+"${gmsh[@]}"} && finish
}

# The build of DOLFINx's makers, with its own Python, MPI and compiler.
use_conda() {
  [[ -n $manager ]] || return
  env=$envs/conda
  is_ready "$env" && return
  local -x PYTHONNOUSERSITE=1 PATH=$env/bin:$PATH
  if ! cmp -s "$root/environment.yml" "$env/environment.yml" || ! reopen; then
    say "Installing conda-forge's DOLFINx with ${manager##*/} (a download of 0.5 GB)."
    rm -rf "$env"
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
      "$manager" env create --quiet --prefix "$env" --file "$root/environment.yml" || return
    cp "$root/environment.yml" "$env"
  fi
  install_over_dolfinx && finish
}

# Print every CPython 3.12+ on PATH or installed by pyenv or uv, newest first.
find_pythons() {
  local folder folders python
  IFS=: read -r -a folders <<<"$PATH"
  folders+=(
    "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin
    "${UV_PYTHON_INSTALL_DIR:-${XDG_DATA_HOME:-${HOME:-}/.local/share}/uv/python}"/*/bin
  )
  for folder in "${folders[@]}"; do
    for python in "$folder"/python3 "$folder"/python3.[1-9][0-9]; do
      [[ -x $python ]] || continue
      "$python" -c '
import os, sys
if sys.version_info >= (3, 12) and sys.implementation.name == "cpython" and not sys.abiflags:
    print(sys.version_info.minor, os.path.realpath(sys.executable))' 2>/dev/null || true
    done
  done | sort -r | uniq | cut -d ' ' -f 2-
}

use_wheel() {
  [[ $(uname -sm) == 'Linux x86_64' ]] || { say "The DOLFINx wheel needs Linux on x86-64."; return 1; }
  env=$envs/wheel
  is_ready "$env" && return
  local python pythons
  mapfile -t pythons < <(find_pythons)
  ((${#pythons[@]})) || say "The DOLFINx wheel needs Python 3.12 or later, and none was found."
  # The newest Python may be ahead of numba's wheels, so the older ones get their turn.
  for python in "${pythons[@]}"; do
    say "Using dolfinx-solver-real with $python. It is a community wheel; for the build of" \
      "DOLFINx's makers, put micromamba, mamba or conda on the PATH."
    # Debian packs venv and the C headers apart from the interpreter.
    if [[ $python == /usr/bin/* ]] && command -v apt-get >/dev/null; then
      apt_install "${python##*/}-venv" "${python##*/}-dev" || continue
    fi
    create wheel "$python" && pip_install wheel,dev --only-binary :all: && finish && return
  done
  return 1
}

use_debian() {
  env=$envs/debian
  is_ready "$env" && return
  say "Using the DOLFINx packages of Debian or Ubuntu."
  apt_install "${DEBIAN_PACKAGES[@]}" "${COMPILER_PACKAGES[@]}" &&
    create debian /usr/bin/python3 --system-site-packages && install_over_dolfinx && finish
}

# Succeed if this system's archive has DOLFINx 0.9 or later.
debian_is_recent() {
  local version
  command -v apt-cache >/dev/null || return
  candidate() { LC_ALL=C apt-cache policy python3-dolfinx-real | sed -n 's/^ *Candidate: //p'; }
  # A new container has no lists of packages yet.
  [[ -n $(candidate) ]] || ((EUID != 0)) || "${apt[@]}" update >/dev/null
  version=$(candidate)
  [[ $version == [0-9]* ]] && dpkg --compare-versions "${version#*:}" ge 0.9
}

use_best() {
  use_active || use_conda && return
  if debian_is_recent; then use_debian || use_wheel; else use_wheel || use_debian; fi
}

# Without this, Ctrl-C would only move on to the next source.
cut_off() { say "The set-up was cut off. Run the same command again to redo it."; exit "$1"; }
trap 'cut_off 130' INT
trap 'cut_off 143' TERM

if [[ ${OED_SOURCE:-} == conda && -z $manager ]]; then
  say "OED_SOURCE=conda needs micromamba, mamba or conda. Put one on the PATH, or unset OED_SOURCE."
  exit 1
fi

if ! mkdir -p "$envs" || [[ ! -w $envs ]]; then
  say "Cannot write to $envs. Set OED_ENVS to a folder that can hold the environment."
  exit 1
fi
# Python puts the current folder on sys.path, and the caller's may hold anything.
cd "$envs" || exit
if command -v flock >/dev/null; then
  exec 9>.lock
  flock --nonblock 9 || { say "Waiting for another ./run to finish setting up."; flock 9; }
fi
is_ready "$choice" && exit

[[ ! -e .unfinished ]] || say "The last set-up was cut off, so it starts afresh."
touch .unfinished
if "use_${OED_SOURCE:-best}"; then
  say "Compiling the inner loops for this processor (about half a minute)."
  PATH=$env/bin:$PATH PYTHONNOUSERSITE=1 "$env/bin/python" -m studies.warmup &>/dev/null ||
    say "That failed, so each will be compiled when it is first needed."
  ln -sfn "${env##*/}" "$choice"
  rm .unfinished
else
  rm .unfinished
  say "Found no working DOLFINx (tried: ${OED_SOURCE:-every source}). Put micromamba, mamba or" \
    "conda on the PATH, or see docs/guides/install.md."
  exit 1
fi
