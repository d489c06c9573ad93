"""The steps from frames to results. Plain data goes in and comes out; the API, CLI and plugin all call these."""
