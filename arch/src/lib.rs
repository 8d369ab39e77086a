//! What is true of each CPU. Internal to Ferrule: this API is not stable.
