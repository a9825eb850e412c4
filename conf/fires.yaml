# Every fire in a file of satellite hot spots, for its whole life, and the days to come. See docs/wildfires.md.
#   python -m app.infer --config fires data.path=hot_spots.csv
data:
  kind: fires
  fire:
    link_distance: 4
    link_days: 4
