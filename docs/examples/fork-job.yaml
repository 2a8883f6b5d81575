# A copy of the database as it is now, which deletes itself after eight hours. It needs the ConfigMap and
# the Secret named tidemark that docs/containers.md makes.
apiVersion: v1
kind: Service
metadata:
  name: postgres-fork
spec:
  selector: {app.kubernetes.io/name: postgres-fork}
  ports:
    - {name: postgres, port: 5432}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: postgres-fork
spec:
  # A second pod would be a copy of another moment, without what was written to the first.
  backoffLimit: 0
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels: {app.kubernetes.io/name: postgres-fork}
    spec:
      restartPolicy: Never
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: fork
          image: registry.example.com/tidemark-postgres
          command: [tidemark]
          args:
            - fork # or: pitr, and a line such as --before-drop=orders
            - --foreground
            - --ttl=8h
            - --pgdata=/var/lib/postgresql/pgdata
            - --port=5432
            - --set=listen_addresses=*
          env:
            - {name: TIDEMARK_STATE_DIR, value: /var/lib/postgresql/state}
          envFrom:
            - configMapRef: {name: tidemark}
            - secretRef: {name: tidemark}
          ports:
            - {name: postgres, containerPort: 5432}
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1, --username=postgres]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql}
            - {name: socket, mountPath: /var/run/postgresql}
      volumes:
        # For more data than a node's own disk takes, use an ephemeral volume claim.
        - {name: data, emptyDir: {}}
        - {name: socket, emptyDir: {}}
