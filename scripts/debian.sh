# The debian route of ./run, which sources this file: DOLFINx 0.9 from Debian 13's packages,
# on the host if it is Debian 13, and otherwise in a tree of their own.

debian_packages=(
  python3-dolfinx python3-slepc4py libopenblas0-pthread mpi-default-bin
  python3-matplotlib python3-numba python3-scipy
  python3-dev python3-venv gcc git ca-certificates
)
apt_install=(env DEBIAN_FRONTEND=noninteractive
  apt-get -o DPkg::Lock::Timeout=600 install --yes --no-install-recommends)

host_is_debian_13() { grep -qsx 'VERSION_CODENAME=trixie' /etc/os-release; }

host_has_packages() {
  local states
  states=$(dpkg-query -W -f '${db:Status-Status}\n' "${debian_packages[@]}" 2>/dev/null) &&
    ! grep -qvx installed <<<"$states"
}

tree_has_packages() { [[ -f $1/packages && $(<"$1/packages") == "${debian_packages[*]}" ]]; }

debian_mirror() {
  apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# logged COMMAND...: run it with its output in $log, and show the end of that if it fails.
logged() {
  "$@" >>"$log" 2>&1 </dev/null && return
  tail -n 15 "$log" >&2
  die "Setting up Debian's packages failed. Call ./run again to retry. The log is $log"
}

install_on_host() {
  host_has_packages && return
  say "Installing DOLFINx from Debian's packages on this system (a few minutes, once)."
  logged dpkg --configure --pending # after an interrupted run
  logged apt-get update
  logged "${apt_install[@]}" "${debian_packages[@]}"
}

install_in_tree() {
  local folder=$1 tree=$1/tree mirror
  tree_has_packages "$folder" && return
  say "Building a Debian 13 tree with DOLFINx in $tree (3 GB and a few minutes, once)."
  if ! command -v debootstrap >/dev/null; then
    say "Installing debootstrap on this system."
    logged apt-get update
    logged "${apt_install[@]}" debootstrap debian-archive-keyring
  fi
  [[ -n $(debian_mirror) ]] || logged apt-get update
  mirror=$(debian_mirror)
  [[ -n $mirror ]] || die "apt knows no Debian mirror. Add one, or use Docker or conda-forge."

  rm -rf --one-file-system "$tree" "$folder/packages" "$folder/ready"
  mkdir "$tree"
  # In a mount namespace, so that not even a killed debootstrap leaves a mount behind, and under
  # another name there, since it fails on a path with spaces.
  logged unshare --mount sh -c \
    'mount --bind "$1" /mnt && exec debootstrap --variant=minbase trixie /mnt "$2"' \
    sh "$tree" "$mirror"
  apt-config dump | sed -n '/^Acquire::https\{0,1\}::Proxy/p' >"$tree/etc/apt/apt.conf.d/proxy"
  printf '#!/bin/sh\nexit 101\n' >"$tree/usr/sbin/policy-rc.d" # start no services
  chmod +x "$tree/usr/sbin/policy-rc.d"
  local enter=(unshare --mount "$BASH" "$checkout/scripts/enter-tree.sh" --bare "$tree")
  logged "${enter[@]}" apt-get update
  logged "${enter[@]}" "${apt_install[@]}" -o Dpkg::Options::=--force-unsafe-io \
    "${debian_packages[@]}"
  logged "${enter[@]}" apt-get clean
  echo "${debian_packages[*]}" >"$folder/packages"
}

# alone FOLDER COMMAND...: run it while no other ./run installs Debian's packages.
alone() {
  local log=$1/debian.log
  mkdir -p "$1" || die "Cannot write to $1. Set SAFEM_ENV_DIR to a writable folder."
  {
    flock --nonblock 9 || { say "Waiting for another ./run to finish setting up."; flock 9; }
    "${@:2}"
  } 9>"$1/debian.lock"
}

route_debian() {
  local folder=$envs/debian-$machine enter=(env) PATH=$PATH:/usr/sbin:/sbin
  if host_is_debian_13; then
    if ! is_ready "$folder" && ! host_has_packages; then
      ((EUID == 0)) || { closed debian "as root, apt install ${debian_packages[*]}"; return 0; }
      alone "$folder" install_on_host
    fi
    PATH=/usr/bin:$PATH # Debian's mpiexec, not another
  else
    if ! grep -qsx 'ID=debian' /etc/os-release || ! command -v apt-get >/dev/null; then
      closed debian "it needs a Debian host with apt"
      return 0
    fi
    if ! unshare --mount true 2>/dev/null; then
      closed debian "its Debian 13 tree needs root, with the right to mount"
      return 0
    fi
    tree_has_packages "$folder" || alone "$folder" install_in_tree "$folder"
    enter=(unshare --mount "$BASH" "$checkout/scripts/enter-tree.sh" "$folder/tree")
  fi
  hide_other_dolfinx
  export OMPI_MCA_btl=${OMPI_MCA_btl-self,sm}
  is_ready "$folder" || prepare "$folder" debian "${enter[@]}" /usr/bin/python3
  launch debian "$folder" "${enter[@]}"
}
