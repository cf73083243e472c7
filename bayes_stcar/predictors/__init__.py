"""Other observed fields and weather-model guidance, put on the grid and times of the radar."""
