"""The metrics by their labels, each with its help text, which the manual repeats."""

FAMILIES: dict[tuple[str, ...], dict[str, str]] = {
    ("section", "tag"): {
        "fault": "1 while the tag's flag is up.",
        "fault_size": "The size of a fault in its own unit, for flagged tags only.",
        "spikes_total": "Spikes recognised. They raise no alarm.",
        "unchecked": "1 while a fault on the tag would not be seen.",
        "reading": "The last reading, in the tag's own unit.",
        "expected": "What the model expects the tag to read.",
        "offset": "The tag's reading less the truth, in its own unit, alarm or not.",
        "offset_error": "One standard error of that offset.",
        "offset_trend_per_second": "How fast that offset grows.",
        "gain_error_ratio": "The tag's reading over the truth, less 1, where it has moved enough to tell.",
        "detectable": "The smallest sudden error that would be found, in the tag's own unit.",
        "poorly_watched": "1 for a tag whose errors must exceed its tolerance, or half its span, to be found.",
        "tolerance": "The tag's tolerance, from the config.",
        "out_of_tolerance": "1 while a tag that has a tolerance is outside it, or has failed.",
        "tolerance_left_seconds": "How long the tag stays in tolerance, if its trend is clear and goes on.",
        "learned": "1 for a tag beyond whose training range the model has been extended.",
        "shelved": "1 while its alarm is shelved. In the metrics of an alarm, an upset has no `tag`.",
        "onset_timestamp_seconds": "When the fault of its active alarm began, by estimate.",
        "out_of_service": "1 for a tag that a finding has taken out of service.",
        "due_timestamp_seconds": "When the tag should next be calibrated, going by its past calibrations.",
    },
    ("section", "tag", "priority", "kind", "certainty", "description", "asset", "unit", "rivals", "action", "link"): {
        "alarm_info": "Always 1, for each active alarm. The labels say what a work order needs.",
    },
    ("section", "reason"): {
        "section_out": "1 for a section that lacks its `model`, or a tag's `address`. Any relations may still run.",
    },
    ("section", "loop"): {
        "loop_saturated": "1 while its valve is at the end of its travel, and the measurement is off its set point.",
    },
    ("priority",): {
        "incidents": "Active alarms that are not shelved or suppressed, with those of one cause counted once.",
    },
    ("destination",): {
        "notifications_sent_total": "Messages that were taken.",
        "notification_failures_total": "Attempts that failed.",
        "notifications_dropped_total": "Messages given up, since the queue was full or they were refused.",
        "notifications_waiting": "Messages in the queue.",
        "destination_failing": "1 while the last attempt has failed.",
    },
    ("section", "state"): {
        "state": "1 for the state that the section shows.",
        "alarms": "How many alarms are in the state, for each but normal.",
    },
    ("section",): {
        "score": "The strongest test over its threshold: above 1 is abnormal.",
        "extrapolating": "1 while inputs are outside the range seen in training.",
        "period_seconds": "The time between samples.",
        "cycles_total": "Cycles run.",
        "cycle_seconds_total": "Time spent in cycles. Sections that run together share it, so do not add them up.",
        "overruns_total": "Cycles that were skipped, or whose verdict took over a period.",
        "delay_seconds": "How far the section's verdicts trail its readings.",
        "unwritten": "1 while an endpoint has yet to accept values of an earlier cycle.",
        "section_failures_total": "Exceptions and numerical blow-ups that stopped it.",
    },
    ("endpoint",): {
        "endpoint_up": "1 while the endpoint answers.",
        "write_failures_total": "Values that were refused, or lost with the connection.",
        "server_certificate_expiry_timestamp_seconds": "When the endpoint's first certificate expires.",
        "certificate_expiry_timestamp_seconds": "When the agent's own expires. Also for `(server)` and `(page)`.",
    },
    ("endpoint", "tag"): {
        "unreadable": "1 for a tag or command that its endpoint gives no good value for.",
    },
    (): {
        "state_unsaved": "1 while the disk refuses the state and the journal.",
        "reload_failed": "1 while the last reload was refused, and an older config runs.",
        "stalled": "1 while some section's cycles have stopped.",
        "observers_failing": "How many of the agent's side jobs, such as the verdict file, fail.",
        "log_lines_lost_total": "Log lines that could not be written.",
        "clock_steps_total": "Times that the wall clock was set by a second or more.",
        "server_up": "1 while the agent's own OPC UA server listens.",
        "findings_unread": "1 while a file of findings, or a line of one, cannot be read.",
        "notifications_unsaved": "1 while the disk refuses the queue of notifications.",
        "history_bytes": "The size of the agent's own history.",
        "history_unsaved": "1 while the disk refuses the history.",
    },
    ("version",): {
        "build_info": "Always 1. The label gives the agent's version.",
    },
}


def kind_of(name: str) -> str:
    return "counter" if name.endswith("_total") else "gauge"
