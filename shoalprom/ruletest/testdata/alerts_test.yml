# Each rule is tried on series that should fire it, and on the nearest that should not.
rule_files: [../../alerts.yml]
evaluation_interval: 1m
tests:
  - name: ShoalSlotsLost fires
    interval: 1m
    input_series:
      - {series: 'shoal_slots_lost_total{shoal_cluster="c",member="a"}', values: 0x24 5456x10}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSlotsLost
        exp_alerts:
          - exp_labels: {shoal_cluster: c, severity: critical}
            exp_annotations:
              summary: "Some slots lost every copy, and started empty"
              description: "Their keys are misses now. Raise Copies, or set Zone."
  - name: ShoalSlotsLost is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_slots_lost_total{shoal_cluster="c",member="a"}', values: 0x4 5456x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSlotsLost
  - name: ShoalNoQuorum fires
    interval: 1m
    input_series:
      - {series: 'shoal_has_quorum{shoal_cluster="c",member="a"}', values: 0x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalNoQuorum
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: critical}
            exp_annotations:
              summary: "a reaches too few members, and refuses calls"
              description: "Mend the network, or bring members back. A restart will not help."
  - name: ShoalNoQuorum is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_has_quorum{shoal_cluster="c",member="a"}', values: 1x29 0 1x9}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalNoQuorum
  - name: ShoalWritesRefused fires
    interval: 1m
    input_series:
      - {series: 'shoal_slots_refusing{shoal_cluster="c",member="a"}', values: 16x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalWritesRefused
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: critical}
            exp_annotations:
              summary: "a has too few replicas, and refuses writes"
              description: "Bring members back, or lower MinReplicas."
  - name: ShoalWritesRefused is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_slots_refusing{shoal_cluster="c",member="a"}', values: 0x29 16 0x9}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalWritesRefused
  - name: ShoalSplit fires
    interval: 1m
    input_series:
      - {series: 'shoal_coordinator{shoal_cluster="c",member="a"}', values: 1x40}
      - {series: 'shoal_coordinator{shoal_cluster="c",member="b"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSplit
        exp_alerts:
          - exp_labels: {shoal_cluster: c, severity: critical}
            exp_annotations:
              summary: "The members have formed more than one cluster"
              description: "Check the network, and that they share Seeds and Secrets."
  - name: ShoalSplit is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_coordinator{shoal_cluster="c",member="a"}', values: 1x40}
      - {series: 'shoal_coordinator{shoal_cluster="c",member="b"}', values: 0x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSplit
  - name: ShoalSeedRejects fires
    interval: 1m
    input_series:
      - {series: 'shoal_seeds_rejecting{shoal_cluster="c",member="a"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSeedRejects
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: warning}
            exp_annotations:
              summary: "A seed refuses a"
              description: "Its Secrets or its Cluster differ. The dashboard and the log name the seed."
  - name: ShoalSeedRejects is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_seeds_rejecting{shoal_cluster="c",member="a"}', values: 0x27 1x9}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSeedRejects
  - name: ShoalShortOfCopies fires
    interval: 1m
    input_series:
      - {series: 'shoal_slots_short{shoal_cluster="c",member="a"}', values: 16x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalShortOfCopies
        exp_alerts:
          - exp_labels: {shoal_cluster: c, severity: warning}
            exp_annotations:
              summary: "One more failure would lose slots"
              description: "Check that the members have room for the copies."
  - name: ShoalShortOfCopies is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_slots_short{shoal_cluster="c",member="a"}', values: 0x24 16x10}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalShortOfCopies
  - name: ShoalTooFewMembers fires
    interval: 1m
    input_series:
      - {series: 'shoal_members{shoal_cluster="c",member="a"}', values: 3x9 1x30}
      - {series: 'shoal_copies{shoal_cluster="c",member="a"}', values: 2x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalTooFewMembers
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: warning}
            exp_annotations:
              summary: "a has too few peers left to hold its copies"
              description: "Bring members back, or lower Copies."
  - name: ShoalTooFewMembers is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_members{shoal_cluster="c",member="a"}', values: 1x40}
      - {series: 'shoal_copies{shoal_cluster="c",member="a"}', values: 2x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalTooFewMembers
  - name: ShoalReplicaBehind fires
    interval: 1m
    input_series:
      - {series: 'shoal_replication_lag_seconds{shoal_cluster="c",member="a"}', values: 6x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalReplicaBehind
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: warning}
            exp_annotations:
              summary: "A crash of a would lose seconds of writes"
              description: "Look for a slow link or a slow replica."
  - name: ShoalReplicaBehind is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_replication_lag_seconds{shoal_cluster="c",member="a"}', values: 4x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalReplicaBehind
  - name: ShoalLinkCut fires
    interval: 1m
    input_series:
      - {series: 'shoal_members_relayed{shoal_cluster="c",member="a"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalLinkCut
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: warning}
            exp_annotations:
              summary: "a reaches a member only through a relay"
              description: "Check the network between them. The dashboard names both."
  - name: ShoalLinkCut is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_members_relayed{shoal_cluster="c",member="a"}', values: 0x20 1x20}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalLinkCut
  - name: ShoalMemberSlow fires
    interval: 1m
    input_series:
      - {series: 'shoal_member_drained{shoal_cluster="c",member="a",drained="b"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalMemberSlow
        exp_alerts:
          - exp_labels: {shoal_cluster: c, drained: b, severity: warning}
            exp_annotations:
              summary: "b keeps being stopped or starved of CPU, and has no slots"
              description: "Check its host and its CPU limit."
  - name: ShoalMemberSlow is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_member_drained{shoal_cluster="c",member="a",drained="b"}', values: _x25 1x10}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalMemberSlow
  - name: ShoalOverloaded fires
    interval: 1m
    input_series:
      - {series: 'shoal_shed_calls_total{shoal_cluster="c",member="a"}', values: 0+9x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalOverloaded
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: critical}
            exp_annotations:
              summary: "a is refusing calls"
              description: "Add members, or look for a hot key or a slow owner."
  - name: ShoalOverloaded is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_shed_calls_total{shoal_cluster="c",member="a"}', values: 0x24 9x15}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalOverloaded
  - name: ShoalCacheFull fires
    interval: 1m
    input_series:
      - {series: 'shoal_cache_full_errors_total{shoal_cluster="c",member="a",cache="users"}', values: 0+9x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalCacheFull
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, cache: users, severity: warning}
            exp_annotations:
              summary: "users is full on a, and may evict nothing"
              description: "Raise its budget, or choose a policy that evicts."
  - name: ShoalCacheFull is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_cache_full_errors_total{shoal_cluster="c",member="a",cache="users"}', values: 9x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalCacheFull
  - name: ShoalLoadsFailing fires
    interval: 1m
    input_series:
      - {series: 'shoal_cache_load_errors_total{shoal_cluster="c",member="a",cache="users"}', values: 0+20x40}
      - {series: 'shoal_cache_loads_total{shoal_cluster="c",member="a",cache="users"}', values: 0+100x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalLoadsFailing
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, cache: users, severity: critical}
            exp_annotations:
              summary: "Over a tenth of the loads of users fail on a"
              description: "Errors are not cached, so each read reaches the source. Mend it, or set StaleFor."
  - name: ShoalLoadsFailing is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_cache_load_errors_total{shoal_cluster="c",member="a",cache="users"}', values: 0+5x40}
      - {series: 'shoal_cache_loads_total{shoal_cluster="c",member="a",cache="users"}', values: 0+100x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalLoadsFailing
  - name: ShoalDiskFailing fires
    interval: 1m
    input_series:
      - {series: 'shoal_disk_failing{shoal_cluster="c",member="a"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalDiskFailing
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: critical}
            exp_annotations:
              summary: "a is not saving its writes"
              description: "Check the disk under its Dir. It resumes by itself."
  - name: ShoalDiskFailing is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_disk_failing{shoal_cluster="c",member="a"}', values: 0x27 1x9}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalDiskFailing
  - name: ShoalSubscribersBehind fires
    interval: 1m
    input_series:
      - {series: 'shoal_subscription_gaps_total{shoal_cluster="c",member="a"}', values: 0+1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSubscribersBehind
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, severity: warning}
            exp_annotations:
              summary: "Subscribers on a keep missing messages"
              description: "One reads too slowly, or members keep failing."
  - name: ShoalSubscribersBehind is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_subscription_gaps_total{shoal_cluster="c",member="a"}', values: 0x24 1x15}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalSubscribersBehind
  - name: ShoalRegionBehind fires
    interval: 1m
    input_series:
      - {series: 'shoal_region_lag_seconds{shoal_cluster="c",member="a",peer_region="eu"}', values: 0x40}
      - {series: 'shoal_region_connected{shoal_cluster="c",member="a",peer_region="eu"}', values: 0x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalRegionBehind
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, peer_region: eu, severity: warning}
            exp_annotations:
              summary: "Changes on a are not reaching eu"
              description: "Check the link between the regions, and their Secrets."
  - name: ShoalRegionBehind is quiet
    interval: 1m
    input_series:
      - {series: 'shoal_region_lag_seconds{shoal_cluster="c",member="a",peer_region="eu"}', values: 1x40}
      - {series: 'shoal_region_connected{shoal_cluster="c",member="a",peer_region="eu"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalRegionBehind
  - name: ShoalRegionBehind fires
    interval: 1m
    input_series:
      - {series: 'shoal_region_lag_seconds{shoal_cluster="c",member="a",peer_region="eu"}', values: 6x40}
      - {series: 'shoal_region_connected{shoal_cluster="c",member="a",peer_region="eu"}', values: 1x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ShoalRegionBehind
        exp_alerts:
          - exp_labels: {shoal_cluster: c, member: a, peer_region: eu, severity: warning}
            exp_annotations:
              summary: "Changes on a are not reaching eu"
              description: "Check the link between the regions, and their Secrets."
