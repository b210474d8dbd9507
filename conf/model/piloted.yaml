# It learns one site's pilots and design together, and sees the channel only through those pilots.
_target_: fimtorch.learning.models.piloted.Piloted
slots: 3  # the last one sounds the surface that the others have chosen
power_dbm: 20  # of each user's pilots
hidden: 128
