# What coupling, spherical waves and beam squint do to the gain over a rigid surface, and what each costs
# a design that ignores it. The elements are isotropic throughout, so that only the effect differs.
set: {scenario: scene, solver: joint, scenario.element_pattern: isotropic, scenario.nz: 4}
sweep:
  - label: "Coupling: element spacing (λ)"
    steps:
      0.25: {scenario: {coupling: isotropic, spacing: 0.25}}
      0.35: {scenario: {coupling: isotropic, spacing: 0.35}}
      0.5: &coupled {scenario.coupling: isotropic}
      0.7: {scenario: {coupling: isotropic, spacing: 0.7}}
      1: {scenario: {coupling: isotropic, spacing: 1}}
  - label: "Near field: distance of the users (m)"  # the Rayleigh distance is 41 m
    steps:
      2:
        <<: &near {scenario.near_field: true, scenario.ny: 32, scenario.nz: 1}
        scenario: {user_radius: 0.8, user_centres: [[1.79, -0.89, 6], [1.79, 0.89, 6]]}
      5: {<<: *near, scenario: {user_radius: 2, user_centres: [[4.47, -2.24, 6], [4.47, 2.24, 6]]}}
      10: {<<: *near, scenario: {user_radius: 4, user_centres: [[8.94, -4.47, 6], [8.94, 4.47, 6]]}}
      20: {<<: *near, scenario: {user_radius: 8, user_centres: [[17.9, -8.94, 6], [17.9, 8.94, 6]]}}
      40: {<<: *near, scenario: {user_radius: 16, user_centres: [[35.8, -17.9, 6], [35.8, 17.9, 6]]}}
  - label: "Squint: bandwidth at 3.5 GHz (MHz)"
    steps:
      50:
        scenario: &wide {bandwidth_mhz: 50, squint: true, subcarriers: 16, delay_spread_ns: 0, ny: 16, nz: 2}
      200: {scenario: {<<: *wide, bandwidth_mhz: 200}}
      500: {scenario: {<<: *wide, bandwidth_mhz: 500}}
      1000: {scenario: {<<: *wide, bandwidth_mhz: 1000}}
  - label: "Coupling: the rivals, each in the FIM's place"
    steps:
      FIM: *coupled
      Movable: {<<: *coupled, scenario.apertures.s: {moves: plane}}
      Connected: {<<: *coupled, scenario.apertures.s: {response: connected, group: 8, moves: null}}
      Conn. FIM: {<<: *coupled, scenario.apertures.s: {response: connected, group: 8}}
curves:
  - {label: FIM, baseline: Rigid}
  - label: Plain FIM
    baseline: Plain rigid
    set: &plain {scenario: {coupling: null, near_field: false, squint: false}}
  - label: Unaware FIM
    baseline: FIM
    set: &unaware {ignore: [coupling, near_field, squint]}
  - {label: Unaware rigid, baseline: Rigid, scheme: ris, set: {<<: *unaware, scenario.apertures: null}}
  - {label: Rigid, scheme: ris, set: {scenario.apertures: null}}
  - {label: Plain rigid, scheme: ris, set: {<<: *plain, scenario.apertures: null}}
plot: gain
figure:
  height: 7.6
  y: {label: Change in WSR (%)}
  curves:
    FIM: {label: "FIM over rigid, both designed for the effect"}
    Plain FIM: {label: "FIM over rigid, in a model without the effect"}
    Unaware FIM: {label: Loss of a FIM that ignores the effect}
    Unaware rigid: {label: Loss of a rigid surface that ignores it}
