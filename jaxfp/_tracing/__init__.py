"""f and g as traced programs: their closures, their structure, and the key to the cache."""
