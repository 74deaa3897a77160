"""The population of patients, and the limit that an analysis reaches in it: θ*, 𝒥, 𝓘 and 𝒱."""
