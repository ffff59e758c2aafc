# A nightly job on Dask workers. Edit this file, then: kubectl apply -k deploy/overlays/cluster
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base, dask.yaml, scheduler.yaml, workers.yaml]

components: []  # may hold ../../components/s3 and ../../components/tls

replicas:
  - {name: dnmf-worker, count: 2}

images:
  - {name: dnmf, newName: registry.example.com/dnmf, newTag: "0.1.0"}

configMapGenerator:
  - name: dnmf-settings
    options: {disableNameSuffixHash: true}
    literals:
      - |  # any flag of `dnmf fit`
        dnmf.toml=
        text = "/data/text"  # leave this out if the input is a matrix that you write yourself
        input = "/data/corpus.zarr"
        output = "/data/topics"
        report = "/data/topics.html"
        rank = 50
        init = "latest"
        keep = 7
        wait_for_workers = 2
        cluster_timeout = 600

patches:
  - target: {kind: CronJob}
    patch: |
      - {op: replace, path: /spec/schedule, value: "0 2 * * *"}
  - target: {kind: PersistentVolumeClaim}
    patch: |
      - {op: replace, path: /spec/accessModes, value: [ReadWriteMany]}
