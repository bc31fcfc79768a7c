# Three nodes behind the Service shoal:6379. Build and push the Dockerfile's image, put its
# name below, and make the Secret first: docs/command.md has the commands.
apiVersion: v1
kind: Service
metadata:
  name: shoal
spec:
  selector: {app: shoal}
  ports:
    - {name: redis, port: 6379}
    - {name: http, port: 8080}
---
# Pods find each other here. Those that are not ready are listed too, or pods that start
# together would each begin alone.
apiVersion: v1
kind: Service
metadata:
  name: shoal-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: shoal}
  ports:
    - {name: peers-tcp, port: 7946, protocol: TCP}
    - {name: peers-udp, port: 7946, protocol: UDP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: shoal
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: shoal}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shoal
spec:
  replicas: 3
  serviceName: shoal-peers
  podManagementPolicy: Parallel # no pod is ready without a majority
  selector:
    matchLabels: {app: shoal}
  template:
    metadata:
      labels: {app: shoal}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: shoal}
      containers:
        - name: shoal
          image: example.com/shoal:1
          args: [serve]
          env:
            - {name: SHOAL_ADDR, value: ":7946"}
            - {name: SHOAL_REDIS, value: ":6379"}
            - {name: SHOAL_HTTP, value: ":8080"}
            - {name: SHOAL_SEEDS, value: shoal-peers}
            - {name: SHOAL_QUORUM, value: majority}
            - {name: SHOAL_DIR, value: /data/shoal}
            - {name: SHOAL_MAX_BYTES, value: 1GiB}
            - {name: SHOAL_SHUTDOWN_TIMEOUT, value: 55s}
            - {name: GOMEMLIMIT, value: 2560MiB}
            - name: SHOAL_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: SHOAL_ADVERTISE
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: SHOAL_ZONE # keeps a slot's copies on different machines
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: SHOAL_SECRETS
              valueFrom: {secretKeyRef: {name: shoal, key: secrets}}
            - name: SHOAL_PASSWORD
              valueFrom: {secretKeyRef: {name: shoal, key: password}}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: http, containerPort: 8080}
            - {name: peers-tcp, containerPort: 7946}
            - {name: peers-udp, containerPort: 7946, protocol: UDP}
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp} # where a restore from stdin is checked
      volumes:
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
