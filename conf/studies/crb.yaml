# The users' sum rate against the accuracy with which their base station can find a target.
sweep: {key: constraints.max_crb_db, values: [-37, -36, -35, -34, -32, -30]}
set: {scenario: sensing_transmit, solver: joint, scenario.users: 4, scenario.role: [user, user, user, target]}
curves: [fim, rigid]
common_drops: true
figure: {legend: lower right}
