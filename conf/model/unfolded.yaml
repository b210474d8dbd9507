_target_: fimtorch.learning.models.unfolded.Unfolded
layers: 7
hidden: 16
hops: [null, null, 0.7]  # thresholds from the first of those layers on; null for no jump
keep_best: true  # return the best layer's output; switched off under imperfect CSI
averaging: 6  # layers before those, each of which sets the whole surface
select_users: true  # outside training, search for a better set of users between the two kinds
