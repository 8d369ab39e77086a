//! How each breakpoint and watchpoint is being kept, for the user to see.

use std::ops::RangeInclusive;

use ferrule_arch::WatchKind;

use super::breakpoints::Site;
use super::{Engine, Pid, Result};

pub(crate) struct Mechanism {
    /// "breakpoint", "tracepoint", "write watchpoint" and so on.
    pub(crate) kind: &'static str,
    pub(crate) address: u64,
    /// The number of bytes watched.
    pub(crate) length: Option<u64>,
    pub(crate) mechanism: &'static str,
    /// Why a faster mechanism is not in use.
    pub(crate) reason: Option<String>,
}

impl Engine {
    pub(crate) fn mechanisms(
        &self,
        pid: Pid,
        addresses: RangeInclusive<u64>,
    ) -> Result<Vec<Mechanism>> {
        let space = self.space(pid)?;
        let sites = space
            .sites
            .range(addresses.clone())
            .filter(|(_, site)| site.client.is_some() || !site.tracepoints.is_empty());
        let mut all: Vec<_> =
            sites.map(|(&address, site)| self.site_mechanism(pid, address, site)).collect();
        let hardware = self.process(pid)?.debug.iter().flat_map(|debug| debug.watches());
        let obstacle = space.guards.obstacle();
        let guarded = if obstacle.is_some() { "single-stepping" } else { "page protection" };
        let watches = hardware.map(|watch| (watch, "debug register", None));
        for (watch, mechanism, reason) in
            watches.chain(space.guards.watches().map(|watch| (watch, guarded, obstacle)))
        {
            if !addresses.contains(&watch.address) {
                continue;
            }
            let kind = match watch.kind {
                WatchKind::Execute => "hardware breakpoint",
                WatchKind::Write => "write watchpoint",
                WatchKind::Read => "read watchpoint",
                WatchKind::Access => "access watchpoint",
            };
            let length = (watch.kind != WatchKind::Execute).then_some(watch.length);
            all.push(Mechanism {
                kind,
                address: watch.address,
                length,
                mechanism,
                reason: reason.map(String::from),
            });
        }
        Ok(all)
    }

    fn site_mechanism(&self, pid: Pid, address: u64, site: &Site) -> Mechanism {
        let kind = if site.client.is_some() { "breakpoint" } else { "tracepoint" };
        let reason =
            self.site_conditions(pid, address).filter(|_| site.jump.is_none()).map(|_| match self
                .space(pid)
                .ok()
                .and_then(|space| space.detours.refusal(address))
            {
                _ if !self.tuning.compiled_conditions => "compiled-conditions is off".into(),
                Some(refusal) => refusal.into(),
                None => format!("compiled after {} false hits", self.tuning.compile_threshold),
            });
        let mechanism = if site.jump.is_some() { "compiled condition" } else { "trap" };
        Mechanism { kind, address, length: None, mechanism, reason }
    }
}
