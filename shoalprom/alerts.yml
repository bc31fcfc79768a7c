# Prometheus alert rules for shoal. List this file under rule_files.
# The sums assume that each deployment has a Config.Cluster of its own. If not, add
# namespace or job to them.
groups:
  - name: shoal
    rules:
      - alert: ShoalSlotsLost
        expr: sum by (shoal_cluster) (increase(shoal_slots_lost_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Some slots lost every copy, and started empty"
          description: "Their keys are misses now. Raise Copies, or set Zone."
      - alert: ShoalNoQuorum
        expr: shoal_has_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} reaches too few members, and refuses calls"
          description: "Mend the network, or bring members back. A restart will not help."
      - alert: ShoalWritesRefused
        expr: shoal_slots_refusing > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} has too few replicas, and refuses writes"
          description: "Bring members back, or lower MinReplicas."
      - alert: ShoalSplit
        expr: sum by (shoal_cluster) (shoal_coordinator) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The members have formed more than one cluster"
          description: "Check the network, and that they share Seeds and Secrets."
      - alert: ShoalSeedRejects
        expr: shoal_seeds_rejecting > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A seed refuses {{ $labels.member }}"
          description: "Its Secrets or its Cluster differ. The dashboard and the log name the seed."
      - alert: ShoalShortOfCopies
        expr: sum by (shoal_cluster) (shoal_slots_short) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One more failure would lose slots"
          description: "Check that the members have room for the copies."
      - alert: ShoalTooFewMembers
        expr: shoal_members < shoal_copies and max_over_time(shoal_members[1d]) > shoal_members
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} has too few peers left to hold its copies"
          description: "Bring members back, or lower Copies."
      - alert: ShoalReplicaBehind
        expr: shoal_replication_lag_seconds > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A crash of {{ $labels.member }} would lose seconds of writes"
          description: "Look for a slow link or a slow replica."
      - alert: ShoalLinkCut
        expr: shoal_members_relayed > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} reaches a member only through a relay"
          description: "Check the network between them. The dashboard names both."
      - alert: ShoalMemberSlow
        expr: max by (shoal_cluster, drained) (shoal_member_drained) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.drained }} keeps being stopped or starved of CPU, and has no slots"
          description: "Check its host and its CPU limit."
      - alert: ShoalOverloaded
        expr: rate(shoal_shed_calls_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} is refusing calls"
          description: "Add members, or look for a hot key or a slow owner."
      - alert: ShoalCacheFull
        expr: rate(shoal_cache_full_errors_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cache }} is full on {{ $labels.member }}, and may evict nothing"
          description: "Raise its budget, or choose a policy that evicts."
      - alert: ShoalLoadsFailing
        expr: rate(shoal_cache_load_errors_total[5m]) > 0.1 * rate(shoal_cache_loads_total[5m])
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Over a tenth of the loads of {{ $labels.cache }} fail on {{ $labels.member }}"
          description: "Errors are not cached, so each read reaches the source. Mend it, or set StaleFor."
      - alert: ShoalDiskFailing
        expr: shoal_disk_failing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} is not saving its writes"
          description: "Check the disk under its Dir. It resumes by itself."
      - alert: ShoalSubscribersBehind
        expr: rate(shoal_subscription_gaps_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Subscribers on {{ $labels.member }} keep missing messages"
          description: "One reads too slowly, or members keep failing."
      - alert: ShoalRegionBehind
        expr: shoal_region_lag_seconds > 5 or shoal_region_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Changes on {{ $labels.member }} are not reaching {{ $labels.peer_region }}"
          description: "Check the link between the regions, and their Secrets."
