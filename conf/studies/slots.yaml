# What is left of the rate, and of the FIM's gain, when the channel must be measured.
sweep:
  label: Slots of pilots
  steps:
    8: {pilots.slots: 8}
    16: {pilots.slots: 16}
    32: {pilots.slots: 32}
    64: {pilots.slots: 64}
    256: {pilots.slots: 256}
    Known:
set: {solver: joint}
curves:
  - {label: "FIM, posterior", set: {robust: true}}
  - {label: "FIM, estimate"}
  - {label: "Rigid RIS, posterior", scheme: ris, set: {robust: true}}
  - {label: "Rigid RIS, estimate", scheme: ris}
baseline: Rigid RIS, posterior
plot: [wsr, gain]
