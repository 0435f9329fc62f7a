# nginx ends TLS and routes each call by its rrvq-channel. docs/guides/deploy.md says how to make the
# ConfigMap rrvq-proxy from deploy/nginx.conf.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rrvq-proxy
spec:
  replicas: 2
  selector:
    matchLabels: {app: rrvq-proxy}
  template:
    metadata:
      labels: {app: rrvq-proxy}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 101
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: nginx
          image: nginxinc/nginx-unprivileged:1.26
          command: [nginx, -p, /tmp, -e, stderr, -c, /etc/rrvq/nginx.conf, -g, "daemon off;"]
          ports:
            - {name: grpc, containerPort: 7450}
          readinessProbe:
            tcpSocket: {port: grpc}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/rrvq, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: settings
          projected:
            defaultMode: 0440
            sources:
              - configMap: {name: rrvq-proxy}
              - secret: {name: rrvq-certificate}
        - {name: scratch, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: rrvq-proxy
spec:
  type: LoadBalancer
  selector: {app: rrvq-proxy}
  ports:
    - {name: grpc, port: 7450}
