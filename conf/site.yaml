# How a path table becomes channels. See docs/channels.md.
site:
  facing_azimuth_deg: null  # of the surface's normal, from x towards y; a table needs it; a list gives several surfaces
  facing_elevation_deg: 0
  roll_deg: 0
  array_axis: [0, 1, 0]  # of the base stations; or one per base station
  reference: first  # the paths were traced to each array's first element, or to its centre
  keep_behind: false
  element_pattern: null  # or cosine, if the paths were traced to an isotropic element
  traced_power_dbm: null  # the power that was sent, if the table has power_dbm
  ny: ${scenario.ny}
  nz: ${scenario.nz}
  spacing: ${oc.select:scenario.spacing,0.5}
  antennas: ${scenario.antennas}  # null is the transmit form: each base station is the ny × nz surface
  d_max: ${scenario.d_max}
  power_dbm: ${scenario.power_dbm}
  noise_dbm: ${scenario.noise_dbm}
  user_antennas: ${oc.select:scenario.user_antennas,1}  # more than one needs the angles of arrival at the users
  user_axis: [0, 1, 0]  # of their arrays; or L × K of them
  subcarriers: ${oc.select:scenario.subcarriers,1}  # more than one needs a column delay_s
  bandwidth_mhz: ${oc.select:scenario.bandwidth_mhz,1}
  pooled_power: ${oc.select:scenario.pooled_power,false}
  squint: ${oc.select:scenario.squint,false}
  coupling: ${oc.select:scenario.coupling,null}  # of the surface's elements; it sets their pattern
  efficiency: ${oc.select:scenario.efficiency,1}
  structural: ${oc.select:scenario.structural,true}
  near_field: ${oc.select:scenario.near_field,false}  # needs a column delay_s, carrier_ghz and the reference centre
  weights: 1
  role: null  # K or L × K of user, target and eavesdropper; null takes a column role, or else all are users
  phase_has_carrier: true  # false: the phases are the interactions' alone, and a column delay_s adds the carrier's
  carrier_ghz: null  # needed for that, for near_field and for squint
  drops: null  # how many were traced, if some have no path and so no row
