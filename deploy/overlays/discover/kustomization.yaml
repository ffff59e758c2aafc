# The topics of a folder of text, each night. Edit this file, then: kubectl apply -k deploy/overlays/discover
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]

components: []  # may hold ../../components/s3

images:
  - {name: dnmf, newName: registry.example.com/dnmf, newTag: "0.1.0"}

configMapGenerator:
  - name: dnmf-settings
    options: {disableNameSuffixHash: true}
    literals:
      - |  # any flag of `dnmf discover`
        dnmf.toml=
        text = "/data/text"
        output = "/data/topics"
        rank = 50
        keep = 7
        # edits = "/etc/dnmf/edits.toml"
    # files: [edits.toml]  # names, merges and hidden topics, as the report saves them

patches:
  - target: {kind: CronJob}
    patch: |
      - {op: replace, path: /spec/schedule, value: "0 2 * * *"}
      - {op: replace, path: /spec/jobTemplate/spec/template/spec/containers/0/command/1, value: discover}
