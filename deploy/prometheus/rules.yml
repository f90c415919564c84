groups:
  - name: plantwatch
    rules:
      # The agent has applied its own delays, so this adds none. The details are looked up and not joined on: as labels,
      # each change of certainty would be a new alert.
      - alert: PlantwatchFault
        expr: plantwatch_fault == 1 unless plantwatch_shelved == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tag }} is flagged in {{ $labels.section }}. The status page has the evidence."
          description: &work_order >-
            {{- $own := printf "{job=%q,instance=%q,section=%q,tag=%q}" $labels.job $labels.instance $labels.section $labels.tag }}
            {{- range printf "plantwatch_alarm_info%s" $own | query }}
            {{- $alarm := .Labels }}
            {{- with $alarm.tag }}{{ . }}{{ else }}An upset{{ end }}
            {{- with $alarm.description }} ({{ . }}){{ end }}
            {{- with $alarm.asset }}, asset {{ . }}{{ end }}, {{ $alarm.priority }} priority.
            {{- if $alarm.tag }} Evidence: {{ $alarm.kind }}, {{ $alarm.certainty }}.{{ end }}
            {{- range printf "plantwatch_fault_size%s < Inf" $own | query }} Error: {{ printf "%+.3g" .Value }}
            {{- with $alarm.unit }} {{ . }}{{ end }}
            {{- range printf "plantwatch_tolerance%s" $own | query }}, against a tolerance of {{ .Value }}{{ end }}.{{ end }}
            {{- range printf "floor(plantwatch_onset_timestamp_seconds%s)" $own | query }} Since {{ humanizeTimestamp .Value }}.{{ end }}
            {{- with $alarm.rivals }} It could also be {{ . }}.{{ end }} {{ $alarm.action }}
            {{- with $alarm.link }} {{ . }}{{ end }}
            {{- end }}

      # A fault with no suspect raises no flag.
      - alert: PlantwatchUpset
        expr: >-
          plantwatch_state{state="fault"} == 1
          unless on (job, instance, section) plantwatch_fault == 1
          unless on (job, instance, section) plantwatch_shelved{tag=""} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.section }} is abnormal, and no one instrument explains it."
          description: *work_order

      # Summed, so that going back and forth between the two states does not restart the wait.
      - alert: PlantwatchSectionBlind
        expr: sum without (state) (plantwatch_state{state=~"no-data|starting"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.section }} is not being checked. Look for unreadable tags in the log."

      # For a section whose blind spells are each too short for the rule above.
      - alert: PlantwatchSectionOftenBlind
        expr: >-
          sum without (state) (avg_over_time(plantwatch_state{state=~"no-data|starting"}[30m])) > 0.25 < 0.99
        for: 45m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.section }} keeps losing its readings. Check its links, and the load on the host."

      - alert: PlantwatchTagUnreadable
        expr: plantwatch_unreadable == 1 unless on (job, instance, tag) plantwatch_out_of_service == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.endpoint }} gives no good value for {{ $labels.tag }}. The log has the reason."

      # Whatever the cause. Averaged, so that a tag which comes and goes counts. The other rules cover a flagged tag
      # and a blind section.
      - alert: PlantwatchTagUnchecked
        expr: >-
          (avg_over_time(plantwatch_unchecked[10m]) > 0.5 unless plantwatch_fault == 1 unless plantwatch_out_of_service)
          and on (job, instance, section) plantwatch_state{state=~"ok|fault"} == 1
        for: 20m
        labels: {severity: info}
        annotations:
          summary: "A fault on {{ $labels.tag }} in {{ $labels.section }} would not be seen."

      - alert: PlantwatchPoorlyWatched
        expr: plantwatch_poorly_watched == 1 and plantwatch_tolerance
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.tag }} in {{ $labels.section }} could leave its tolerance unseen."

      - alert: PlantwatchOutOfTolerance
        expr: plantwatch_out_of_tolerance == 1 unless plantwatch_shelved == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.tag }} in {{ $labels.section }} is out of tolerance. Calibrate it."

      - alert: PlantwatchSectionOut
        expr: plantwatch_section_out == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.section }} lacks its {{ $labels.reason }}. The status page and `plantwatch check` say why."

      - alert: PlantwatchLongOutOfService
        expr: plantwatch_out_of_service == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.tag }} has been out of service for a day. Enter `in-service` when it is back."

      - alert: PlantwatchNotificationsFailing
        expr: plantwatch_destination_failing == 1 or increase(plantwatch_notifications_dropped_total[1h]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Notifications do not reach {{ $labels.destination }}. The status page has the reason."

      - alert: PlantwatchFindingsUnread
        expr: plantwatch_findings_unread == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent cannot read some findings. The log names the file."

      - alert: PlantwatchHistoryUnsaved
        expr: plantwatch_history_unsaved == 1
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "The agent cannot keep its history. Check the disk."

      - alert: PlantwatchExtrapolating
        expr: avg_over_time(plantwatch_extrapolating[10m]) > 0.5
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.section }} runs outside its training range, where it sees only larger faults."

      - alert: PlantwatchLongSuspended
        expr: plantwatch_state{state="suspended"} == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.section }} has been suspended for a day. Check that this is still meant."

      - alert: PlantwatchSectionFailing
        expr: increase(plantwatch_section_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The agent failed while working on {{ $labels.section }}. The log has the reason."

      - alert: PlantwatchVerdictsLate
        expr: plantwatch_delay_seconds > 2 and plantwatch_delay_seconds >= plantwatch_period_seconds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The verdicts of {{ $labels.section }} trail its readings. Check the load on the host."

      - alert: PlantwatchTagsUnwritten
        expr: plantwatch_unwritten == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some tags that {{ $labels.section }} writes are stale, so its heartbeat has stopped."

      - alert: PlantwatchServerDown
        expr: avg_over_time(plantwatch_server_up[2m]) < 0.5
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The agent's own OPC UA server is not listening. Its clients get no alarms."

      - alert: PlantwatchObserverFailing
        expr: plantwatch_observers_failing > 0 or increase(plantwatch_log_lines_lost_total[15m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent cannot write its log, its verdict file or its status page. Check the disk."

      # For periods that are too long for the rule on stalled cycles.
      - alert: PlantwatchCyclesStopped
        expr: plantwatch_stalled == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Some section has stopped cycling. Restart the agent."

      # Averaged, so that a link which answers now and then still counts as down.
      - alert: PlantwatchLinkDown
        expr: avg_over_time(plantwatch_endpoint_up[2m]) < 0.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.endpoint }} does not answer. Check the device and the network."

      # The wait is longer than the window, so one lost write passes.
      - alert: PlantwatchWritesFailing
        expr: increase(plantwatch_write_failures_total[3m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.endpoint }} fail, so its flags may be stale. The log names the address."

      # More than 5% of the cycles that were due.
      - alert: PlantwatchOverruns
        expr: rate(plantwatch_overruns_total[5m]) * plantwatch_period_seconds > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.section }} skips cycles. Check the load on the host."

      # The second half catches a job that has lost all its targets.
      - alert: PlantwatchAgentGone
        expr: up{job="plantwatch"} == 0 or absent(up{job="plantwatch"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An agent cannot be scraped. Its flags may be stale."

      # Metrics have their own thread, and outlive a stuck cycle.
      - alert: PlantwatchAgentStalled
        expr: changes(plantwatch_cycles_total[5m]) == 0 and plantwatch_period_seconds <= 120
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.section }} has stopped cycling. Restart the agent."

      # It keeps firing after the expiry.
      - alert: PlantwatchCertificateExpiring
        expr: plantwatch_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate for {{ $labels.endpoint }} has under 30 days left. Renew it and have it trusted."

      - alert: PlantwatchServerCertificateExpiring
        expr: plantwatch_server_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The server at {{ $labels.endpoint }} has a certificate with under 30 days left. Renew and trust it."

      - alert: PlantwatchStateUnsaved
        expr: plantwatch_state_unsaved == 1 or plantwatch_notifications_unsaved == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent cannot save its state. A restart would lose alarms."

      - alert: PlantwatchReloadRefused
        expr: plantwatch_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "The config on disk was refused. Mend it before the agent next starts."
