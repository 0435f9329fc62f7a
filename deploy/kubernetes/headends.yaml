# Each pod reads the file of its own name, and so serves its own channels. nginx ends TLS.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rrvq-headends
data:
  headend-0.toml: |
    [headend.channels]
    one = "rtp://0.0.0.0:5002"
  headend-1.toml: |
    [headend.channels]
    two = "rtp://0.0.0.0:5002"
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: headend
spec:
  serviceName: headends
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: rrvq-headend}
  template:
    metadata:
      labels: {app: rrvq-headend}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7452"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # Numba reads compiled kernels only from a folder that it can write to.
        - name: kernels
          image: rrvq:0.3.0
          command: [cp, -R, /var/cache/rrvq/., /kernels]
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kernels, mountPath: /kernels}
      containers:
        - name: headend
          image: rrvq:0.3.0
          args: [headend]
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: RRVQ_CONFIG, value: "/etc/rrvq/$(POD).toml"}
            - {name: RRVQ_LISTEN, value: "0.0.0.0:7450"}
            - {name: RRVQ_REQUIRE_TOKENS, value: "true"}
            - {name: RRVQ_INSECURE, value: "true"}
            - {name: RRVQ_METRICS, value: "0.0.0.0:7452"}
            - {name: RRVQ_LOG_FORMAT, value: json}
            - name: RRVQ_DB
              valueFrom:
                secretKeyRef: {name: rrvq-database, key: url}
          ports:
            - {name: grpc, containerPort: 7450}
            - {name: metrics, containerPort: 7452}
            - {name: reference, containerPort: 5002, protocol: UDP}
          startupProbe:
            grpc: {port: 7450}
            periodSeconds: 2
            failureThreshold: 90
          readinessProbe:
            grpc: {port: 7450}
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 7450}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: *confined
          volumeMounts:
            - {name: settings, mountPath: /etc/rrvq, readOnly: true}
            - {name: kernels, mountPath: /var/cache/rrvq}
            - {name: frames, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: rrvq-headends}
        - {name: kernels, emptyDir: {}}
        - {name: frames, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: headends
spec:
  clusterIP: None
  selector: {app: rrvq-headend}
---
# nginx resolves a name only at its start, so each pod has an address that outlives it.
apiVersion: v1
kind: Service
metadata:
  name: headend-0
spec:
  selector: {statefulset.kubernetes.io/pod-name: headend-0}
  ports:
    - {name: grpc, port: 7450}
    - {name: reference, port: 5002, protocol: UDP}
---
apiVersion: v1
kind: Service
metadata:
  name: headend-1
spec:
  selector: {statefulset.kubernetes.io/pod-name: headend-1}
  ports:
    - {name: grpc, port: 7450}
    - {name: reference, port: 5002, protocol: UDP}
---
# Tokens travel without TLS from nginx to the headends, and the reference is not signed.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rrvq-headends
spec:
  podSelector:
    matchLabels: {app: rrvq-headend}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7450}]
      from:
        - podSelector:
            matchLabels: {app: rrvq-proxy}
    - ports: [{port: 7452}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
    # Replace this example range with the addresses of your encoders.
    - ports: [{port: 5002, protocol: UDP}]
      from:
        - ipBlock: {cidr: 192.0.2.0/24}
