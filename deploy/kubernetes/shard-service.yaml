# Lets HMIs and reverse-connecting controllers outside the cluster reach shard 0. Copy it for each shard.
apiVersion: v1
kind: Service
metadata: {name: plantwatch-0}
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local # keeps the caller's address, which the NetworkPolicy and reverse connect go by
  publishNotReadyAddresses: true # a shard is not ready until its controller has called
  selector: {statefulset.kubernetes.io/pod-name: plantwatch-0}
  ports: [{name: opcua, port: 4840}, {name: reverse, port: 4843}]
