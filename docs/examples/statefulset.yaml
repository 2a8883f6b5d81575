# One PostgreSQL server with its agent, restored by itself when its volume is lost. It needs Kubernetes
# 1.29 or later, and the ConfigMap and the Secrets that docs/containers.md makes.
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: postgres}
  ports:
    - {name: postgres, port: 5432}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  replicas: 1 # Another replica would be another primary, and not a standby.
  selector:
    matchLabels: {app.kubernetes.io/name: postgres}
  template:
    metadata:
      labels: {app.kubernetes.io/name: postgres}
    spec:
      # A Service named tidemark would otherwise set TIDEMARK_PORT.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # This is for the server's last checkpoint, and then the agent's last WAL.
      terminationGracePeriodSeconds: 300
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: restore
          image: registry.example.com/tidemark-postgres
          command: [tidemark]
          args: [restore, --if-empty, --pgdata=$(PGDATA), --port=5432]
          env:
            # It must be the server's too. The top of the volume will not do, since that is root's.
            - &pgdata {name: PGDATA, value: /var/lib/postgresql/pgdata}
          envFrom: &repository
            - configMapRef: {name: tidemark}
            - secretRef: {name: tidemark}
          securityContext: &restricted
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &server
            - {name: data, mountPath: /var/lib/postgresql}
            - {name: socket, mountPath: /var/run/postgresql}
            - {name: tmp, mountPath: /tmp}
        # A sidecar starts before the server and is stopped after it. Give it no probes: the server would
        # wait for a startup probe that waits for the server, and lose its clients whenever the store fails.
        - name: agent
          restartPolicy: Always
          image: registry.example.com/tidemark
          args: [agent, --keep-trying, --source=host=/var/run/postgresql user=postgres, "--listen=:9715"]
          envFrom: *repository
          ports:
            - {name: metrics, containerPort: 9715}
          securityContext: *restricted
          volumeMounts:
            - {name: socket, mountPath: /var/run/postgresql}
      containers:
        - name: postgres
          image: registry.example.com/tidemark-postgres
          env:
            - *pgdata
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: postgres, key: password}
            # The socket, which only this pod has, lets the agent replicate. All else needs a password.
            - {name: POSTGRES_INITDB_ARGS, value: --auth-local=trust --auth-host=scram-sha-256}
          ports:
            - {name: postgres, containerPort: 5432}
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1, --username=postgres]
          securityContext: *restricted
          volumeMounts: *server
      volumes:
        - {name: socket, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
