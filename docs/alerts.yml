# Example alerting rules for the metrics of package earshotprom. They assume the default
# intervals and a scrape at least every minute. See observability.md.
groups:
  - name: earshot-node
    rules:
      - alert: EarshotNodeCutOff
        expr: earshot_links == 0 and sum without (state) (earshot_peers) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} lists peers, and has a link to none."

      # One alert for each peer, however many nodes miss it.
      - alert: EarshotPeerUnreachable
        expr: count by (job, peer) (earshot_peer_unreachable)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is down, refused or one-sided for {{ $value }} of its peers."

      - alert: EarshotOnlyAGuest
        expr: earshot_guest_of
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.peer }} does not list {{ $labels.node }}, so their Exchange and Gather lack each other."

      - alert: EarshotLinksFlapping
        expr: rate(earshot_links_opened_total[10m]) > 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps opening links."

      - alert: EarshotRefusingConnections
        expr: rate(earshot_refusals_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps turning connections away: {{ $labels.reason }}."

      - alert: EarshotBroadcastGaps
        expr: increase(earshot_broadcast_gaps_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A subscriber on {{ $labels.node }} has missed messages."

      # The library's own services are left out: their requests to a dead node are meant to fail.
      - alert: EarshotRequestsFailing
        expr: |
          sum without (outcome) (rate(earshot_requests_sent_total{service!~"earshot/.*", outcome!~"ok|canceled"}[5m]))
            / sum without (outcome) (rate(earshot_requests_sent_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the requests from {{ $labels.node }} for {{ $labels.service }} fail."

  - name: earshot-members
    rules:
      # A failed member is forgotten after five minutes, so "for" has to be shorter.
      - alert: EarshotMembersFailed
        expr: max by (job) (earshot_members_missing) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Members that have failed and are not back: {{ $value }}."

      # Each side of a partition has its own list, which is shorter than the number of nodes.
      - alert: EarshotClusterSplit
        expr: min by (job) (earshot_members) < count by (job) (earshot_members)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Some running nodes do not see each other. The shortest list of members has {{ $value }}."

  - name: earshot-replica
    rules:
      - alert: EarshotMapNotReady
        expr: earshot_replica_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The map {{ $labels.map }} on {{ $labels.node }} has not caught up."

      - alert: EarshotMapStale
        expr: time() - (earshot_replica_last_agreed_timestamp_seconds > 0) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The map {{ $labels.map }} on {{ $labels.node }} no longer agrees with any other replica."

      - alert: EarshotMapStoreFailing
        expr: earshot_replica_damaged_keys > 0 or rate(earshot_replica_store_errors_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The store of the map {{ $labels.map }} on {{ $labels.node }} fails, or has damaged keys."

      - alert: EarshotWrongClock
        expr: max by (job) (earshot_replica_wrong_clocks) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some node's clock is far off. The status page names it."

  - name: earshot-reconcile
    rules:
      - alert: EarshotTableUnsettled
        expr: earshot_reconcile_unsettled_rows > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The table {{ $labels.table }} on {{ $labels.node }} has rows that cannot be reconciled: {{ $value }}."

      - alert: EarshotTableFailing
        expr: rate(earshot_reconcile_failures_total{kind!="remote"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The table {{ $labels.table }} on {{ $labels.node }} keeps failing: {{ $labels.kind }}."

      # The second line spares a table that has always been the only copy.
      - alert: EarshotTableStale
        expr: |
          time() - earshot_reconcile_last_agreed_timestamp_seconds > 300
            unless (earshot_reconcile_last_agreed_timestamp_seconds == 0 and earshot_reconcile_copies == 0)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The table {{ $labels.table }} on {{ $labels.node }} agrees with no other copy."

      - alert: EarshotAgentAbsent
        expr: max by (job) (earshot_agent_absent_members) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Agents are absent, so put -wait all fails: {{ $value }}. earshot members names them."

      - alert: EarshotExportFailing
        expr: earshot_export_failing_keys > 0 or rate(earshot_export_command_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.node }}, a file cannot be written or the -on-change program keeps failing."
