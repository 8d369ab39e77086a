//! GDB's remote serial protocol as typed values. Internal to Ferrule: this API is not stable.
