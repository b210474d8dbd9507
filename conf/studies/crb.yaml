# The users' sum rate against the accuracy with which their base station can find a target.
sweep: {key: constraints.max_crb_db, values: [-44, -43, -42, -41, -40, -38, -36]}
set: {scenario: sensing_transmit, solver: joint, scenario.users: 4, scenario.role: [user, user, user, target]}
curves: [fim, rigid]
common_drops: true
figure: {legend: lower right}
