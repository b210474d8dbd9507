# The rate net of the pilots. The coherence time changes no design, so each curve is solved once.
sweep: {key: pilots.coherence, values: [100, 300, 1000, 3000, 10000, 50000], label: Coherence time (symbols)}
set: {solver: joint, robust: true}
curves:
  - {label: "FIM, 16 slots", set: {pilots.slots: 16}}
  - {label: "FIM, 64 slots", set: {pilots.slots: 64}}
  - {label: "Rigid RIS, 16 slots", scheme: ris, set: {pilots.slots: 16}}
  - {label: "Rigid RIS, 64 slots", scheme: ris, set: {pilots.slots: 64}}
  - {label: "No surface, 4 slots", scheme: none, set: {pilots.slots: 4}}
plot: net_rate
