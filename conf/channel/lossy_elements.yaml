_target_: fimtorch.LossyChannel  # an element's amplitude depends on its phase
least: 0.2  # the smallest amplitude
steepness: 1.6
offset: 1.3508848410436110  # radians: 0.43π
