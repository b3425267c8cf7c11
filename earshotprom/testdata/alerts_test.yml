# For promtool test rules. Each case has series on which the alert must fire, and others on
# which it must not.
rule_files: [../../docs/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'earshot_links{job="j",node="a"}', values: 0x30}
      - {series: 'earshot_peers{job="j",node="a",state="down"}', values: 2x30}
      - {series: 'earshot_peers{job="j",node="a",state="linked"}', values: 0x30}
      - {series: 'earshot_links{job="j",node="b"}', values: 0x30}
      - {series: 'earshot_peers{job="j",node="b",state="down"}', values: 0x30}
    alert_rule_test:
      - alertname: EarshotNodeCutOff
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: j, node: a}
            exp_annotations: {summary: "a lists peers, and has a link to none."}

  - interval: 1m
    input_series:
      - {series: 'earshot_peer_unreachable{job="j",node="a",peer="c",state="down"}', values: 1x30}
      - {series: 'earshot_peer_unreachable{job="j",node="b",peer="c",state="refused"}', values: 1x30}
      - {series: 'earshot_peer_unreachable{job="j",node="b",peer="d",state="down"}', values: 1 1 stale}
    alert_rule_test:
      - alertname: EarshotPeerUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, peer: c}
            exp_annotations: {summary: "c is down, refused or one-sided for 2 of its peers."}

  - interval: 1m
    input_series:
      - {series: 'earshot_guest_of{job="j",node="a",peer="c"}', values: 1x30}
      - {series: 'earshot_guest_of{job="j",node="b",peer="c"}', values: 1 stale}
    alert_rule_test:
      - alertname: EarshotOnlyAGuest
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: info, job: j, node: a, peer: c}
            exp_annotations: {summary: "c does not list a, so their Exchange and Gather lack each other."}

  - interval: 1m
    input_series:
      - {series: 'earshot_links_opened_total{job="j",node="a"}', values: 0+10x60}
      - {series: 'earshot_links_opened_total{job="j",node="b"}', values: 0 200x60}
    alert_rule_test:
      - alertname: EarshotLinksFlapping
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a}
            exp_annotations: {summary: "a keeps opening links."}

  - interval: 1m
    input_series:
      - {series: 'earshot_refusals_total{job="j",node="a",reason="credentials"}', values: 0+2x30}
      - {series: 'earshot_refusals_total{job="j",node="a",reason="not_listed"}', values: 0 9x30}
    alert_rule_test:
      - alertname: EarshotRefusingConnections
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, reason: credentials}
            exp_annotations: {summary: "a keeps turning connections away: credentials."}

  - interval: 1m
    input_series:
      - {series: 'earshot_broadcast_gaps_total{job="j",node="a"}', values: 0 1x30}
      - {series: 'earshot_broadcast_gaps_total{job="j",node="b"}', values: 3x30}
    alert_rule_test:
      - alertname: EarshotBroadcastGaps
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a}
            exp_annotations: {summary: "A subscriber on a has missed messages."}

  - interval: 1m
    input_series:
      - {series: 'earshot_requests_sent_total{job="j",node="a",service="s",outcome="ok"}', values: 0+90x30}
      - {series: 'earshot_requests_sent_total{job="j",node="a",service="s",outcome="timed_out"}', values: 0+10x30}
      - {series: 'earshot_requests_sent_total{job="j",node="b",service="s",outcome="ok"}', values: 0+99x30}
      - {series: 'earshot_requests_sent_total{job="j",node="b",service="s",outcome="busy"}', values: 0+1x30}
      - {series: 'earshot_requests_sent_total{job="j",node="b",service="s",outcome="canceled"}', values: 0+50x30}
      - {series: 'earshot_requests_sent_total{job="j",node="b",service="earshot/members",outcome="unreachable"}', values: 0+9x30}
    alert_rule_test:
      - alertname: EarshotRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, service: s}
            exp_annotations: {summary: "Over 5% of the requests from a for s fail."}

  - interval: 1m
    input_series:
      - {series: 'earshot_members_missing{job="j",node="a"}', values: 0 1x4 0x9}
      - {series: 'earshot_members_missing{job="j",node="b"}', values: 0 1x4 0x9}
      - {series: 'earshot_members_missing{job="k",node="a"}', values: 0 0 0 1 0x9}
    alert_rule_test:
      - alertname: EarshotMembersFailed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: j}
            exp_annotations: {summary: "Members that have failed and are not back: 1."}

  - interval: 1m
    input_series:
      - {series: 'earshot_members{job="j",node="a"}', values: 1x30}
      - {series: 'earshot_members{job="j",node="b"}', values: 1x30}
      - {series: 'earshot_members{job="k",node="a"}', values: 2x30}
      - {series: 'earshot_members{job="k",node="b"}', values: 2x30}
    alert_rule_test:
      - alertname: EarshotClusterSplit
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: j}
            exp_annotations: {summary: "Some running nodes do not see each other. The shortest list of members has 1."}

  - interval: 1m
    input_series:
      - {series: 'earshot_replica_ready{job="j",node="a",map="m"}', values: 0x30}
      - {series: 'earshot_replica_ready{job="j",node="b",map="m"}', values: 0 1x30}
    alert_rule_test:
      - alertname: EarshotMapNotReady
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, map: m}
            exp_annotations: {summary: "The map m on a has not caught up."}

  - interval: 1m
    input_series:
      - {series: 'earshot_replica_last_agreed_timestamp_seconds{job="j",node="a",map="m"}', values: 60x30}
      - {series: 'earshot_replica_last_agreed_timestamp_seconds{job="j",node="b",map="m"}', values: 0+60x30}
      - {series: 'earshot_replica_last_agreed_timestamp_seconds{job="j",node="b",map="alone"}', values: 0x30}
    alert_rule_test:
      - alertname: EarshotMapStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, map: m}
            exp_annotations: {summary: "The map m on a no longer agrees with any other replica."}

  - interval: 1m
    input_series:
      - {series: 'earshot_replica_store_errors_total{job="j",node="a",map="m"}', values: 0+1x30}
      - {series: 'earshot_replica_damaged_keys{job="j",node="a",map="m"}', values: 0x30}
      - {series: 'earshot_replica_damaged_keys{job="j",node="b",map="m"}', values: 4 0x30}
      - {series: 'earshot_replica_store_errors_total{job="j",node="b",map="m"}', values: 0 4x30}
    alert_rule_test:
      - alertname: EarshotMapStoreFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: j, node: a, map: m}
            exp_annotations: {summary: "The store of the map m on a fails, or has damaged keys."}

  - interval: 1m
    input_series:
      - {series: 'earshot_replica_wrong_clocks{job="j",node="a",map="m"}', values: 2x30}
      - {series: 'earshot_replica_wrong_clocks{job="k",node="a",map="m"}', values: 1x4 0x30}
    alert_rule_test:
      - alertname: EarshotWrongClock
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: j}
            exp_annotations: {summary: "Some node's clock is far off. The status page names it."}

  - interval: 1m
    input_series:
      - {series: 'earshot_reconcile_unsettled_rows{job="j",node="a",table="t"}', values: 3x30}
      - {series: 'earshot_reconcile_unsettled_rows{job="j",node="b",table="t"}', values: 3 0x30}
    alert_rule_test:
      - alertname: EarshotTableUnsettled
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, table: t}
            exp_annotations: {summary: "The table t on a has rows that cannot be reconciled: 3."}

  - interval: 1m
    input_series:
      - {series: 'earshot_reconcile_failures_total{job="j",node="a",table="t",kind="schema"}', values: 0+1x30}
      - {series: 'earshot_reconcile_failures_total{job="j",node="b",table="t",kind="remote"}', values: 0+1x30}
      - {series: 'earshot_reconcile_failures_total{job="j",node="b",table="t",kind="error"}', values: 0 1x30}
    alert_rule_test:
      - alertname: EarshotTableFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, table: t, kind: schema}
            exp_annotations: {summary: "The table t on a keeps failing: schema."}

  - interval: 1m
    input_series:
      - {series: 'earshot_reconcile_last_agreed_timestamp_seconds{job="j",node="a",table="t"}', values: 0x30}
      - {series: 'earshot_reconcile_copies{job="j",node="a",table="t"}', values: 1x30}
      - {series: 'earshot_reconcile_last_agreed_timestamp_seconds{job="j",node="b",table="t"}', values: 0+60x30}
      - {series: 'earshot_reconcile_copies{job="j",node="b",table="t"}', values: 1x30}
      - {series: 'earshot_reconcile_last_agreed_timestamp_seconds{job="j",node="b",table="alone"}', values: 0x30}
      - {series: 'earshot_reconcile_copies{job="j",node="b",table="alone"}', values: 0x30}
    alert_rule_test:
      - alertname: EarshotTableStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a, table: t}
            exp_annotations: {summary: "The table t on a agrees with no other copy."}

  - interval: 1m
    input_series:
      - {series: 'earshot_agent_absent_members{job="j"}', values: 2x30}
      - {series: 'earshot_agent_absent_members{job="restarted"}', values: 0x15 1 1 0x15}
      - {series: 'earshot_export_failing_keys{job="j",node="a"}', values: 1x30}
      - {series: 'earshot_export_failing_keys{job="j",node="b"}', values: 0x30}
      - {series: 'earshot_export_command_failures_total{job="j",node="b"}', values: 0+1x30}
      - {series: 'earshot_export_command_failures_total{job="j",node="c"}', values: 0x12 1x18}
    alert_rule_test:
      - alertname: EarshotAgentAbsent
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: j}
            exp_annotations: {summary: "Agents are absent, so put -wait all fails: 2. earshot members names them."}
      - alertname: EarshotExportFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, node: a}
            exp_annotations: {summary: "On a, a file cannot be written or the -on-change program keeps failing."}
          - exp_labels: {severity: warning, job: j, node: b}
            exp_annotations: {summary: "On b, a file cannot be written or the -on-change program keeps failing."}
