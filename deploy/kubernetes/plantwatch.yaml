apiVersion: v1
kind: Service
metadata: {name: plantwatch}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a shard that has lost its PLC must still be scraped
  selector: {app: plantwatch}
  ports: [{name: web, port: 19107}, {name: opcua, port: 4840}, {name: reverse, port: 4843}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: plantwatch}
spec:
  serviceName: plantwatch
  replicas: 3 # keep equal to N in --shard
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: plantwatch}}
  template:
    metadata: {labels: {app: plantwatch}}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90 # to write "not watching"
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: pki # a Secret holds no folders, so it holds the site's pki folder packed
          image: plantwatch:0.1.0
          command:
            - sh
            - -c
            - test ! -e /packed/pki.tgz || tar -xzf /packed/pki.tgz --strip-components=1 -C /etc/plantwatch/pki
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {cpu: 250m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: packed-pki, mountPath: /packed, readOnly: true}
            - {name: pki, mountPath: /etc/plantwatch/pki}
      containers:
        - name: agent
          image: plantwatch:0.1.0
          args: [run, /etc/plantwatch/plantwatch.yaml, --shard, "$(SHARD)/3", --listen, "0.0.0.0:19107"]
          env:
            - name: SHARD
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
          ports:
            - {name: web, containerPort: 19107}
            - {name: opcua, containerPort: 4840} # server.listen: 0.0.0.0:4840
            - {name: reverse, containerPort: 4843} # reverse_connect: 0.0.0.0:4843
          startupProbe: {httpGet: {path: /healthz, port: web}, periodSeconds: 5, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: web}, periodSeconds: 20, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: web}, periodSeconds: 10, timeoutSeconds: 5}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/plantwatch, readOnly: true}
            - {name: pki, mountPath: /etc/plantwatch/pki, readOnly: true}
            - {name: secrets, mountPath: /etc/plantwatch-secrets, readOnly: true}
            - {name: state, mountPath: /var/lib/plantwatch}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: plantwatch}}
        - {name: secrets, secret: {secretName: plantwatch, optional: true}}
        - {name: packed-pki, secret: {secretName: plantwatch-pki, optional: true}}
        - {name: pki, emptyDir: {medium: Memory, sizeLimit: 16Mi}}
        - {name: scratch, emptyDir: {sizeLimit: 64Mi}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: plantwatch}
spec:
  podSelector: {matchLabels: {app: plantwatch}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
      ports: [{port: 19107}]
    - from: [{ipBlock: {cidr: 198.51.100.0/24}}] # an example range: put that of the agent's OPC UA clients here
      ports: [{port: 4840}]
    - from: [{ipBlock: {cidr: 192.0.2.0/24}}] # the controllers, for reverse connect
      ports: [{port: 4843}]
  egress:
    - to: [{ipBlock: {cidr: 192.0.2.0/24}}] # an example range: put your controllers' here
      ports: [{port: 4840}, {port: 502}]
    # Notifications: HTTP, HTTPS, SMTP and MQTT. An example range: put your webhook's, mail server's and broker's here.
    # Slack and Teams have no fixed range, so add your proxy's, and name it in HTTPS_PROXY.
    - to: [{ipBlock: {cidr: 203.0.113.0/24}}]
      ports: [{port: 80}, {port: 443}, {port: 25}, {port: 465}, {port: 587}, {port: 1883}, {port: 8883}]
    - to: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}}]
      ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
