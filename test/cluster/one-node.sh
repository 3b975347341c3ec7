#!/usr/bin/env bash
# Runs a command beside a real Kubernetes cluster of one node, as root: one-node.sh COMMAND...
# Both live in new namespaces that have no route out, and the cluster ends with the command.
# It needs cgroup v1, a C compiler, the packages of .ci/run, and these on the PATH:
#   from Debian       conntrack containerd containernetworking-plugins docker-registry ipset iptables runc
#   from conda-forge  coredns etcd kubernetes-client kubernetes-server traefik
#   from go install   sigs.k8s.io/metrics-server/cmd/metrics-server@v0.8.1
#                     github.com/cloudnativelabs/kube-router/v2/cmd/kube-router@v2.1.0
set -euo pipefail

NODE_IP=10.77.0.1
REGISTRY=localhost:5000

# The kubelet takes the root of each cgroup hierarchy for its own, so it is given new roots.
isolate() {
  dir=$(mktemp -d)
  cgroups=()
  trap 'find "${cgroups[@]}" -depth -type d -delete; rm -rf "$dir"' EXIT
  while IFS=: read -r _ controllers place; do
    local hierarchy=/sys/fs/cgroup/${controllers#name=}
    [[ $controllers || -e $hierarchy/cgroup.procs ]] || hierarchy+=unified
    local parent=$hierarchy$place
    local cgroup=$parent/weaver-$$
    mkdir "$cgroup"
    cgroups+=("$cgroup")
    [[ $controllers != cpuset ]] || cp "$parent"/cpuset.{cpus,mems} "$cgroup"
  done </proc/self/cgroup
  (
    for cgroup in "${cgroups[@]}"; do echo $BASHPID >"$cgroup/cgroup.procs"; done
    ONE_NODE_DIR=$dir exec unshare --cgroup --mount --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
  )
}

start() {
  "$@" >"$1.log" 2>&1 &
}

wait_for() {
  for _ in {1..240}; do
    if "$@" >/dev/null 2>&1; then return; fi
    sleep 0.5
  done
  tail -n 10 ./*.log >&2
  echo "Gave up waiting for: $*" >&2
  return 1
}

prepare_machine() {
  hostname node-1
  mount --make-rshared /
  umount --recursive /sys/fs/cgroup
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while IFS=: read -r _ controllers _; do
    [[ $controllers ]] || continue
    mkdir "/sys/fs/cgroup/${controllers#name=}"
    mount -t cgroup -o "${controllers/#name=/none,name=}" cgroup "/sys/fs/cgroup/${controllers#name=}"
  done </proc/self/cgroup
  for place in /run /var/lib /var/log; do
    mkdir -p "root$place"
    mount --bind "root$place" $place
  done
  # The kubelet would set these for the whole machine.
  for setting in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}; do
    cat "/proc/sys/$setting" >"root/${setting##*/}"
    mount --bind "root/${setting##*/}" "/proc/sys/$setting"
  done
  ip link set lo up
  ip link add pods type bridge
  ip address add $NODE_IP/24 dev pods
  ip link set pods up
  ip route add default dev pods
  sysctl -q net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1
}

start_control_plane() {
  local kubeadm=(--cert-dir "$PWD/pki" --apiserver-advertise-address $NODE_IP --kubernetes-version "$(kubeadm version -o short)")
  kubeadm init phase certs all "${kubeadm[@]}" >kubeadm.log
  kubeadm init phase kubeconfig super-admin "${kubeadm[@]}" --kubeconfig-dir "$PWD" >>kubeadm.log
  export KUBECONFIG=$PWD/super-admin.conf
  start etcd --unsafe-no-fsync
  start kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $NODE_IP \
    --service-cluster-ip-range 10.96.0.0/24 --authorization-mode RBAC --client-ca-file pki/ca.crt \
    --tls-cert-file pki/apiserver.crt --tls-private-key-file pki/apiserver.key \
    --service-account-issuer test --service-account-key-file pki/sa.pub --service-account-signing-key-file pki/sa.key \
    --proxy-client-cert-file pki/front-proxy-client.crt --proxy-client-key-file pki/front-proxy-client.key \
    --requestheader-client-ca-file pki/front-proxy-ca.crt --requestheader-username-headers X-Remote-User \
    --requestheader-group-headers X-Remote-Group --kubelet-preferred-address-types InternalIP
  wait_for kubectl get --raw /readyz
  start kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false --root-ca-file pki/ca.crt
  start kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false
}

# Makes an image of this machine's programs and the libraries that they need, and pushes it.
push_image() {
  local name=$1 draft root
  shift
  draft=$(buildah from scratch)
  root=$(buildah mount "$draft")
  for program; do
    install -D "$program" "$root/bin/${program##*/}"
    ldd "$program" | grep -o '/\S*' | xargs cp --parents --dereference --target-directory "$root"
  done
  buildah config --env PATH=/bin --cmd "/bin/${1##*/}" "$draft"
  buildah commit --quiet --rm "$draft" "docker://$REGISTRY/$name" >/dev/null
}

start_registry() {
  echo "{ version: 0.1, storage: { filesystem: { rootdirectory: /var/lib/registry } }, http: { addr: '$REGISTRY' } }" >registry.yaml
  start docker-registry serve registry.yaml
  printf '[[registry]]\nlocation = "%s"\ninsecure = true\n' $REGISTRY >registries.conf
  mount --bind registries.conf /etc/containers/registries.conf
  wait_for curl --fail $REGISTRY/v2/
  # What Kubernetes' pause does: it holds the pod's namespaces, and the kernel reaps for it.
  echo 'int main() { signal(SIGCHLD, SIG_IGN); signal(SIGTERM, _exit); for (;;) pause(); }' |
    cc -include signal.h -include unistd.h -x c -o pause -
  push_image pause ./pause
  push_image node "$(command -v node)" /bin/sh
}

start_node() {
  mkdir cni
  cat >cni/pods.conflist <<END
{ "cniVersion": "1.0.0", "name": "pods", "plugins": [{ "type": "bridge", "bridge": "pods", "hairpinMode": true,
  "ipam": { "type": "host-local", "subnet": "${NODE_IP%.1}.0/24", "routes": [{ "dst": "0.0.0.0/0", "gw": "$NODE_IP" }] } }] }
END
  cat >containerd.toml <<END
version = 2
[plugins."io.containerd.internal.v1.opt"]
path = "$PWD/opt"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "$REGISTRY/pause:latest"
restrict_oom_score_adj = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "$PWD/cni" }
END
  cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
clusterDNS: [$NODE_IP]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: $PWD/volume-plugins
failSwapOn: false
evictionHard: { nodefs.available: 100Mi }
imageGCHighThresholdPercent: 100
END
  cat >Corefile <<END
cluster.local {
  kubernetes {
    kubeconfig $KUBECONFIG
    ttl 30
  }
  cache 30
}
END
  start containerd --config containerd.toml
  wait_for ctr version
  start kubelet --config kubelet.yaml --kubeconfig "$KUBECONFIG" --node-ip $NODE_IP
  start kube-proxy --kubeconfig "$KUBECONFIG" --cluster-cidr "${NODE_IP%.1}.0/24" --conntrack-max-per-core 0
  start coredns
  wait_for kubectl wait node/node-1 --for=condition=Ready --timeout=1s
}

start_add_ons() {
  start traefik --providers.kubernetesingress --entrypoints.web.address=:80 --global.checknewversion=false
  start metrics-server --{,authentication-,authorization-}kubeconfig="$KUBECONFIG" --secure-port 4443 \
    --cert-dir metrics --kubelet-insecure-tls --kubelet-preferred-address-types InternalIP --metric-resolution 15s
  # Only for network policies.
  start kube-router --kubeconfig "$KUBECONFIG" --run-router=false --run-service-proxy=false
  mkdir /var/lib/volume
  kubectl create --filename - >/dev/null <<END
apiVersion: v1
kind: Service
metadata: { name: metrics }
spec: { type: ExternalName, externalName: localhost }
---
apiVersion: apiregistration.k8s.io/v1
kind: APIService
metadata: { name: v1beta1.metrics.k8s.io }
spec:
  { group: metrics.k8s.io, version: v1beta1, groupPriorityMinimum: 100, versionPriority: 100,
    service: { namespace: default, name: metrics, port: 4443 }, insecureSkipTLSVerify: true }
---
apiVersion: v1
kind: PersistentVolume
metadata: { name: only }
spec:
  capacity: { storage: 1Gi }
  accessModes: [ReadWriteOnce]
  local: { path: /var/lib/volume }
  nodeAffinity: { required: { nodeSelectorTerms: [{ matchExpressions: [{ key: kubernetes.io/os, operator: Exists }] }] } }
END
  wait_for kubectl top node
}

if [[ ! -v ONE_NODE_DIR ]]; then
  isolate "$@"
  exit
fi
pushd "$ONE_NODE_DIR" >/dev/null
prepare_machine
start_control_plane
start_registry
start_node
start_add_ons
popd >/dev/null
# The cluster, its Ingress controller's address, a registry that it pulls from, and an image with node.
export WEAVER_TEST_KUBECONFIG=$KUBECONFIG WEAVER_TEST_INGRESS=$NODE_IP
export WEAVER_TEST_REPO=$REGISTRY WEAVER_TEST_BASE_IMAGE=$REGISTRY/node
"$@"
