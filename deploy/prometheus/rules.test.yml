# Run with: promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a flag fires at once and clears with it
    interval: 1m
    input_series:
      - {series: 'plantwatch_fault{section="a",tag="FX124"}', values: "0 0 1 1 0"}
      - {series: 'plantwatch_fault{section="a",tag="TX110"}', values: "0x4"}
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantwatchFault, exp_alerts: []}
      - eval_time: 2m
        alertname: PlantwatchFault
        exp_alerts:
          - exp_labels: {section: a, tag: FX124, severity: warning}
            exp_annotations: {summary: "FX124 is flagged in a. The status page has the evidence.", description: ""}
      - {eval_time: 4m, alertname: PlantwatchFault, exp_alerts: []}

  - name: an alert says what a work order needs, and is quiet while its alarm is shelved
    interval: 1m
    input_series:
      - {series: 'plantwatch_fault{section="a",tag="FX124"}', values: "1x9"}
      - {series: 'plantwatch_fault_size{section="a",tag="FX124"}', values: "-0.0312x9"}
      - {series: 'plantwatch_tolerance{section="a",tag="FX124"}', values: "0.01x9"}
      - {series: 'plantwatch_onset_timestamp_seconds{section="a",tag="FX124"}', values: "86400.5x9"}
      - series: >-
          plantwatch_alarm_info{section="a",tag="FX124",priority="high",kind="bias",certainty="probable",
          description="Coolant flow",asset="40-1187",unit="kg/s",rivals="TX110",action="Check it.",link="http://p/#a"}
        values: "1x9"
      - {series: 'plantwatch_shelved{section="a",tag="FX124"}', values: "_ _ 1 1"}
      - {series: 'plantwatch_state{section="b",state="fault"}', values: "1x9"}
      - {series: 'plantwatch_alarm_info{section="b",priority="medium",action="Check the process."}', values: "1x9"}
      - {series: 'plantwatch_shelved{section="b"}', values: "_ _ 1 1"}
    alert_rule_test:
      - eval_time: 1m
        alertname: PlantwatchFault
        exp_alerts:
          - exp_labels: {section: a, tag: FX124, severity: warning}
            exp_annotations:
              summary: FX124 is flagged in a. The status page has the evidence.
              description: >-
                FX124 (Coolant flow), asset 40-1187, high priority. Evidence: bias, probable. Error: -0.0312 kg/s,
                against a tolerance of 0.01. Since 1970-01-02 00:00:00 +0000 UTC. It could also be TX110. Check it.
                http://p/#a
      - eval_time: 1m
        alertname: PlantwatchUpset
        exp_alerts:
          - exp_labels: {section: b, state: fault, severity: warning}
            exp_annotations:
              summary: b is abnormal, and no one instrument explains it.
              description: An upset, medium priority. Check the process.
      - {eval_time: 3m, alertname: PlantwatchFault, exp_alerts: []}
      - {eval_time: 3m, alertname: PlantwatchUpset, exp_alerts: []}

  - name: a tag that is out of service is neither unreadable nor unchecked, but is not forgotten
    interval: 1m
    input_series:
      - {series: 'plantwatch_out_of_service{section="a",tag="T"}', values: "1x1450"}
      - {series: 'plantwatch_unreadable{endpoint="plc",tag="T"}', values: "1x60"}
      - {series: 'plantwatch_unchecked{section="a",tag="T"}', values: "1x60"}
      - {series: 'plantwatch_state{section="a",state="ok"}', values: "1x60"}
    alert_rule_test:
      - {eval_time: 1h, alertname: PlantwatchTagUnreadable, exp_alerts: []}
      - {eval_time: 1h, alertname: PlantwatchTagUnchecked, exp_alerts: []}
      - {eval_time: 1h, alertname: PlantwatchLongOutOfService, exp_alerts: []}
      - eval_time: 1d1m
        alertname: PlantwatchLongOutOfService
        exp_alerts:
          - exp_labels: {section: a, tag: T, severity: info}
            exp_annotations: {summary: "T has been out of service for a day. Enter `in-service` when it is back."}

  - name: a section that lacks its model says so
    interval: 1m
    input_series:
      - {series: 'plantwatch_section_out{section="a",reason="model"}', values: "1x10"}
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantwatchSectionOut, exp_alerts: []}
      - eval_time: 6m
        alertname: PlantwatchSectionOut
        exp_alerts:
          - exp_labels: {section: a, reason: model, severity: warning}
            exp_annotations: {summary: "a lacks its model. The status page and `plantwatch check` say why."}

  - name: notifications that fail, and findings that cannot be read
    interval: 1m
    input_series:
      - {series: 'plantwatch_destination_failing{destination="mail"}', values: "1x12"}
      - {series: 'plantwatch_findings_unread', values: "1x12"}
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantwatchNotificationsFailing, exp_alerts: []}
      - eval_time: 10m
        alertname: PlantwatchNotificationsFailing
        exp_alerts:
          - exp_labels: {destination: mail, severity: warning}
            exp_annotations: {summary: "Notifications do not reach mail. The status page has the reason."}
      - {eval_time: 4m, alertname: PlantwatchFindingsUnread, exp_alerts: []}
      - eval_time: 5m
        alertname: PlantwatchFindingsUnread
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The agent cannot read some findings. The log names the file."}

  - name: a fault without a flag is an upset
    interval: 1m
    input_series:
      - {series: 'plantwatch_state{section="a",state="fault"}', values: "0 1 1"}
      - {series: 'plantwatch_fault{section="a",tag="FX124"}', values: "0 0 1"}
      - {series: 'plantwatch_state{section="b",state="fault"}', values: "1 1 1"}
      - {series: 'plantwatch_fault{section="b",tag="TX110"}', values: "1 1 1"}
    alert_rule_test:
      - {eval_time: 0m, alertname: PlantwatchUpset, exp_alerts: []}
      - eval_time: 1m
        alertname: PlantwatchUpset
        exp_alerts:
          - exp_labels: {section: a, state: fault, severity: warning}
            exp_annotations: {summary: "a is abnormal, and no one instrument explains it.", description: ""}
      - {eval_time: 2m, alertname: PlantwatchUpset, exp_alerts: []}

  - name: blindness counts across its two states, and suspension does not count
    interval: 1m
    input_series:
      - {series: 'plantwatch_state{section="a",state="no-data"}', values: "1x4 0x3 1x2 0"}
      - {series: 'plantwatch_state{section="a",state="starting"}', values: "0x4 1x3 0x2 0"}
      - {series: 'plantwatch_state{section="b",state="suspended"}', values: "1x12"}
      - {series: 'plantwatch_state{section="b",state="no-data"}', values: "0x12"}
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantwatchSectionBlind, exp_alerts: []}
      - eval_time: 10m
        alertname: PlantwatchSectionBlind
        exp_alerts:
          - exp_labels: {section: a, severity: warning}
            exp_annotations: {summary: "a is not being checked. Look for unreadable tags in the log."}
      - {eval_time: 12m, alertname: PlantwatchSectionBlind, exp_alerts: []}

  - name: an outage fires and a blip does not
    interval: 1m
    input_series:
      - {series: 'plantwatch_endpoint_up{endpoint="dcs"}', values: "1x2 0x5 1x4"}
      - {series: 'plantwatch_endpoint_up{endpoint="blip"}', values: "1x5 0 1x6"}
    alert_rule_test:
      - {eval_time: 3m, alertname: PlantwatchLinkDown, exp_alerts: []}
      - eval_time: 7m
        alertname: PlantwatchLinkDown
        exp_alerts:
          - exp_labels: {endpoint: dcs, severity: critical}
            exp_annotations: {summary: "dcs does not answer. Check the device and the network."}
      - {eval_time: 13m, alertname: PlantwatchLinkDown, exp_alerts: []}

  - name: lasting failures fire and a single one does not
    interval: 1m
    input_series:
      - {series: 'plantwatch_write_failures_total{endpoint="dcs"}', values: "0+2x10 20x5"}
      - {series: 'plantwatch_write_failures_total{endpoint="once"}', values: "0 1x15"}
    alert_rule_test:
      - {eval_time: 5m, alertname: PlantwatchWritesFailing, exp_alerts: []}
      - eval_time: 6m
        alertname: PlantwatchWritesFailing
        exp_alerts:
          - exp_labels: {endpoint: dcs, severity: warning}
            exp_annotations: {summary: "Writes to dcs fail, so its flags may be stale. The log names the address."}
      - {eval_time: 15m, alertname: PlantwatchWritesFailing, exp_alerts: []}

  - name: skipping 10% fires and 2% does not
    interval: 1m
    input_series:
      - {series: 'plantwatch_overruns_total{section="a"}', values: "0+6x20"}
      - {series: 'plantwatch_period_seconds{section="a"}', values: "1x20"}
      - {series: 'plantwatch_overruns_total{section="b"}', values: "0+12x20"}
      - {series: 'plantwatch_period_seconds{section="b"}', values: "0.1x20"}
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantwatchOverruns, exp_alerts: []}
      - eval_time: 20m
        alertname: PlantwatchOverruns
        exp_alerts:
          - exp_labels: {section: a, severity: warning}
            exp_annotations: {summary: "a skips cycles. Check the load on the host."}

  - name: a dead agent fires and a restart does not
    interval: 1m
    input_series:
      - {series: 'up{job="plantwatch",instance="a"}', values: "1 0 0 0 1"}
      - {series: 'up{job="plantwatch",instance="b"}', values: "1 1 1 0 1"}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlantwatchAgentGone, exp_alerts: []}
      - eval_time: 3m
        alertname: PlantwatchAgentGone
        exp_alerts:
          - exp_labels: {job: plantwatch, instance: a, severity: critical}
            exp_annotations: {summary: "An agent cannot be scraped. Its flags may be stale."}
      - {eval_time: 4m, alertname: PlantwatchAgentGone, exp_alerts: []}

  - name: a job without targets fires
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: "1x3"}
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantwatchAgentGone, exp_alerts: []}
      - eval_time: 3m
        alertname: PlantwatchAgentGone
        exp_alerts:
          - exp_labels: {job: plantwatch, severity: critical}
            exp_annotations: {summary: "An agent cannot be scraped. Its flags may be stale."}

  - name: a stuck cycle fires and a slow section does not
    interval: 1m
    input_series:
      - {series: 'plantwatch_cycles_total{section="a"}', values: "0+60x2 120x12"}
      - {series: 'plantwatch_period_seconds{section="a"}', values: "1x15"}
      - {series: 'plantwatch_cycles_total{section="slow"}', values: "1x15"}
      - {series: 'plantwatch_period_seconds{section="slow"}', values: "3600x15"}
    alert_rule_test:
      - {eval_time: 6m, alertname: PlantwatchAgentStalled, exp_alerts: []}
      - eval_time: 11m
        alertname: PlantwatchAgentStalled
        exp_alerts:
          - exp_labels: {section: a, severity: critical}
            exp_annotations: {summary: "a has stopped cycling. Restart the agent."}

  - name: a certificate fires 30 days (2592000 s) ahead
    interval: 1m
    input_series:
      - {series: 'plantwatch_certificate_expiry_timestamp_seconds{endpoint="dcs"}', values: "2592090x3"}
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantwatchCertificateExpiring, exp_alerts: []}
      - eval_time: 2m
        alertname: PlantwatchCertificateExpiring
        exp_alerts:
          - exp_labels: {endpoint: dcs, severity: warning}
            exp_annotations: {summary: "The certificate for dcs has under 30 days left. Renew it and have it trusted."}

  - name: so does a server's
    interval: 1m
    input_series:
      - {series: 'plantwatch_server_certificate_expiry_timestamp_seconds{endpoint="dcs"}', values: "2592090x3"}
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantwatchServerCertificateExpiring, exp_alerts: []}
      - eval_time: 2m
        alertname: PlantwatchServerCertificateExpiring
        exp_alerts:
          - exp_labels: {endpoint: dcs, severity: warning}
            exp_annotations: {summary: "The server at dcs has a certificate with under 30 days left. Renew and trust it."}

  - name: a failing disk and a refused config
    interval: 1m
    input_series:
      - {series: plantwatch_state_unsaved, values: 0 1x10}
      - {series: plantwatch_reload_failed, values: 0 1x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: PlantwatchStateUnsaved, exp_alerts: []}
      - eval_time: 7m
        alertname: PlantwatchStateUnsaved
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The agent cannot save its state. A restart would lose alarms."}
      - {eval_time: 0m, alertname: PlantwatchReloadRefused, exp_alerts: []}
      - eval_time: 1m
        alertname: PlantwatchReloadRefused
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The config on disk was refused. Mend it before the agent next starts."}

  - name: short blind spells add up, and one long one is left to its own rule
    interval: 1m
    input_series:
      - {series: 'plantwatch_state{section="a",state="no-data"}', values: "0x4 1x4 0x4 1x4 0x4 1x4 0x4 1x4 0x4 1x4 0x4 1x4 0x4 1x4"}
      - {series: 'plantwatch_state{section="b",state="no-data"}', values: "1x70"}
    alert_rule_test:
      - {eval_time: 30m, alertname: PlantwatchSectionOftenBlind, exp_alerts: []}
      - eval_time: 65m
        alertname: PlantwatchSectionOftenBlind
        exp_alerts:
          - exp_labels: {section: a, severity: warning}
            exp_annotations: {summary: "a keeps losing its readings. Check its links, and the load on the host."}

  - name: a tag that stays unreadable
    interval: 1m
    input_series:
      - {series: 'plantwatch_unreadable{endpoint="plc",tag="T1"}', values: "1x12"}
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantwatchTagUnreadable, exp_alerts: []}
      - eval_time: 10m
        alertname: PlantwatchTagUnreadable
        exp_alerts:
          - exp_labels: {endpoint: plc, tag: T1, severity: warning}
            exp_annotations: {summary: "plc gives no good value for T1. The log has the reason."}

  - name: an unchecked tag counts unless it is flagged or its section is blind
    interval: 1m
    input_series:
      - {series: 'plantwatch_unchecked{section="a",tag="T1"}', values: "1x25"}
      - {series: 'plantwatch_unchecked{section="a",tag="T2"}', values: "1x25"}
      - {series: 'plantwatch_fault{section="a",tag="T2"}', values: "1x25"}
      - {series: 'plantwatch_state{section="a",state="fault"}', values: "1x25"}
      - {series: 'plantwatch_unchecked{section="b",tag="T3"}', values: "1x25"}
      - {series: 'plantwatch_state{section="b",state="ok"}', values: "0x25"}
    alert_rule_test:
      - {eval_time: 19m, alertname: PlantwatchTagUnchecked, exp_alerts: []}
      - eval_time: 20m
        alertname: PlantwatchTagUnchecked
        exp_alerts:
          - exp_labels: {section: a, tag: T1, severity: info}
            exp_annotations: {summary: "A fault on T1 in a would not be seen."}

  - name: a long stay outside the training range
    interval: 1m
    input_series:
      - {series: 'plantwatch_extrapolating{section="a"}', values: "1x35"}
    alert_rule_test:
      - {eval_time: 29m, alertname: PlantwatchExtrapolating, exp_alerts: []}
      - eval_time: 30m
        alertname: PlantwatchExtrapolating
        exp_alerts:
          - exp_labels: {section: a, severity: info}
            exp_annotations: {summary: "a runs outside its training range, where it sees only larger faults."}

  - name: a suspension that was forgotten
    interval: 1m
    input_series:
      - {series: 'plantwatch_state{section="a",state="suspended"}', values: "1x1500"}
    alert_rule_test:
      - {eval_time: 23h, alertname: PlantwatchLongSuspended, exp_alerts: []}
      - eval_time: 24h
        alertname: PlantwatchLongSuspended
        exp_alerts:
          - exp_labels: {section: a, state: suspended, severity: info}
            exp_annotations: {summary: "a has been suspended for a day. Check that this is still meant."}

  - name: a section fails once
    interval: 1m
    input_series:
      - {series: 'plantwatch_section_failures_total{section="a"}', values: "0 0 0 1 1"}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlantwatchSectionFailing, exp_alerts: []}
      - eval_time: 3m
        alertname: PlantwatchSectionFailing
        exp_alerts:
          - exp_labels: {section: a, severity: warning}
            exp_annotations: {summary: "The agent failed while working on a. The log has the reason."}

  - name: a delay counts from one period
    interval: 1m
    input_series:
      - {series: 'plantwatch_delay_seconds{section="a"}', values: "5x8"}
      - {series: 'plantwatch_period_seconds{section="a"}', values: "1x8"}
      - {series: 'plantwatch_delay_seconds{section="b"}', values: "5x8"}
      - {series: 'plantwatch_period_seconds{section="b"}', values: "60x8"}
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantwatchVerdictsLate, exp_alerts: []}
      - eval_time: 5m
        alertname: PlantwatchVerdictsLate
        exp_alerts:
          - exp_labels: {section: a, severity: warning}
            exp_annotations: {summary: "The verdicts of a trail its readings. Check the load on the host."}

  - name: values stay unaccepted
    interval: 1m
    input_series:
      - {series: 'plantwatch_unwritten{section="a"}', values: "1x8"}
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantwatchTagsUnwritten, exp_alerts: []}
      - eval_time: 5m
        alertname: PlantwatchTagsUnwritten
        exp_alerts:
          - exp_labels: {section: a, severity: warning}
            exp_annotations: {summary: "Some tags that a writes are stale, so its heartbeat has stopped."}

  - name: the server never comes up
    interval: 1m
    input_series:
      - {series: 'plantwatch_server_up', values: "0x8"}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlantwatchServerDown, exp_alerts: []}
      - eval_time: 3m
        alertname: PlantwatchServerDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The agent's own OPC UA server is not listening. Its clients get no alarms."}

  - name: log lines are lost
    interval: 1m
    input_series:
      - {series: 'plantwatch_observers_failing', values: "0x9"}
      - {series: 'plantwatch_log_lines_lost_total', values: "0 1x9"}
    alert_rule_test:
      - {eval_time: 5m, alertname: PlantwatchObserverFailing, exp_alerts: []}
      - eval_time: 6m
        alertname: PlantwatchObserverFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The agent cannot write its log, its verdict file or its status page. Check the disk."}

  - name: cycles stop, whatever their period
    interval: 1m
    input_series:
      - {series: 'plantwatch_stalled', values: "1x8"}
    alert_rule_test:
      - {eval_time: 2m, alertname: PlantwatchCyclesStopped, exp_alerts: []}
      - eval_time: 3m
        alertname: PlantwatchCyclesStopped
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Some section has stopped cycling. Restart the agent."}

  - name: poor coverage counts where there is a tolerance
    interval: 1m
    input_series:
      - {series: 'plantwatch_poorly_watched{section="a",tag="T1"}', values: "1x65"}
      - {series: 'plantwatch_tolerance{section="a",tag="T1"}', values: "0.5x65"}
      - {series: 'plantwatch_poorly_watched{section="a",tag="T2"}', values: "1x65"}
    alert_rule_test:
      - {eval_time: 59m, alertname: PlantwatchPoorlyWatched, exp_alerts: []}
      - eval_time: 60m
        alertname: PlantwatchPoorlyWatched
        exp_alerts:
          - exp_labels: {section: a, tag: T1, severity: info}
            exp_annotations: {summary: "T1 in a could leave its tolerance unseen."}

  - name: a tag stays out of tolerance
    interval: 1m
    input_series:
      - {series: 'plantwatch_out_of_tolerance{section="a",tag="T1"}', values: "1x65"}
    alert_rule_test:
      - {eval_time: 59m, alertname: PlantwatchOutOfTolerance, exp_alerts: []}
      - eval_time: 60m
        alertname: PlantwatchOutOfTolerance
        exp_alerts:
          - exp_labels: {section: a, tag: T1, severity: info}
            exp_annotations: {summary: "T1 in a is out of tolerance. Calibrate it."}

  - name: the history is refused
    interval: 1m
    input_series:
      - {series: 'plantwatch_history_unsaved', values: "1x35"}
    alert_rule_test:
      - {eval_time: 29m, alertname: PlantwatchHistoryUnsaved, exp_alerts: []}
      - eval_time: 30m
        alertname: PlantwatchHistoryUnsaved
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations: {summary: "The agent cannot keep its history. Check the disk."}
