# Alert rules to start from. They expect brokers in the job `rcode-broker`, and nodes in `rcode-node`.
# Brokers that share etcd each report the whole fleet, so their figures are joined with max.
groups:
  - name: rcode-fleet
    rules:
      - alert: RcodeTaskNotRecovered
        expr: max by (environment, app) (rcode_tasks_faulty) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "{{ $value }} tasks of {{ $labels.app }} in {{ $labels.environment }} are faulty; see rcode events"
      - alert: RcodeRecoveriesFailing
        expr: max by (environment) (rcode_recent_recoveries{outcome="failed"}) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Recoveries in {{ $labels.environment }} keep ending badly; see rcode events"
      - alert: RcodeNodesDown
        expr: max by (environment) (rcode_reading{name="nodes_down"}) > 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $value }} nodes in {{ $labels.environment }} are down"
      - alert: RcodeNodesOffProfile
        expr: max by (environment, app) (rcode_nodes_off_profile) > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "Nodes of {{ $labels.app }} run no applet of their profile; see rcode profile explain {{ $labels.environment }}"
      - alert: RcodeReadingMissing
        expr: max by (environment, profile) (rcode_condition_unknown) > 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.environment }} lacks a reading for profile {{ $labels.profile }}, so its profile is held"
      - alert: RcodeTrialInconclusive
        expr: max by (applet) (rcode_trial{state="inconclusive"}) > 0
        for: 1d
        labels: { severity: ticket }
        annotations:
          summary: "The trial of {{ $labels.applet }} has too little evidence; promote or withdraw it"
      - alert: RcodeBrokerUnwell
        expr: up{job="rcode-broker"} == 0 or rcode_broker_serving == 0 or rcode_broker_problems > 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "Broker {{ $labels.instance }} is down or has a problem; recovery goes on, but swaps may not"
      - alert: RcodeCertificateExpires
        expr: rcode_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} expires within three days; renew it, and send SIGHUP"
  - name: rcode-node
    rules:
      - alert: RcodeNoManager
        expr: rcode_node_role{role="electing"} == 1
        for: 30s
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} has no manager, so its errors are not handled"
      - alert: RcodeTaskKeepsRestarting
        expr: increase(rcode_task_restarts_total[10m]) > 10
        labels: { severity: ticket }
        annotations:
          summary: "Task {{ $labels.task }} on {{ $labels.instance }} was restarted more than 10 times in 10 minutes"
