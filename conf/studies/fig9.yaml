# WSR against the number of paths from the surface to each user.
sweep: {key: scenario.out_paths, values: [1, 2, 3, 4, 5, 6], label: Paths from surface to user}
curves: [fim, ris]
