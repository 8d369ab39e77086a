//! Opening files, if possible before the client asks. What it has not claimed lasts one epoch.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::requests::{Purpose, Requests};
use crate::bridge::messages::FileRequest;
use crate::bridge::packets::attributes;

/// How many libraries are opened ahead of the client at one stop.
const MAX_AHEAD: usize = 256;
/// gdb opens this to learn whether the stub has files at all.
const PROBE: &[u8] = b"just probing";

/// A path, as one process sees it, or the stub if the number is 0.
pub(super) type Place = (u32, Vec<u8>);
/// A handle, or the stub's error.
pub(super) type Opened = Result<u32, Vec<u8>>;

#[derive(Default)]
pub(super) struct Openings {
    unclaimed: Vec<Opening>,
    /// Paths at which there is nothing, and the stub's reply.
    absent: HashMap<Place, Vec<u8>>,
    executables: HashSet<Place>,
    libraries: BTreeSet<Place>,
    /// The client takes its libraries from the target, and not from a sysroot.
    reads_libraries: bool,
}

struct Opening {
    serial: u64,
    place: Place,
    result: Option<Opened>,
}

impl Openings {
    /// Returns the handles that nobody will claim now.
    pub(super) fn begin_epoch(&mut self) -> Vec<u32> {
        self.absent.clear();
        self.unclaimed.drain(..).filter_map(|opening| opening.result?.ok()).collect()
    }

    fn open(&mut self, place: Place, requests: &mut Requests) {
        let serial = requests.serial();
        requests.ask(
            FileRequest::Open { filesystem: place.0, path: place.1.clone().into() },
            Purpose::Open(serial),
        );
        self.unclaimed.push(Opening { serial, place, result: None });
    }

    /// gdb compares a new process's executable with its own, and finds the vDSO in its mappings.
    pub(super) fn note_executable(&mut self, pid: u32, path: &[u8], requests: &mut Requests) {
        if self.executables.insert((pid, path.to_vec())) {
            let maps = format!("/proc/{pid}/task/{pid}/maps").into_bytes();
            for place in [(0, PROBE.to_vec()), (pid, path.to_vec()), (0, maps)] {
                self.open(place, requests);
            }
        }
    }

    /// gdb opens the loader that an executable names, and then again as a library.
    pub(super) fn note_loader(&mut self, of: &Place, path: &[u8], requests: &mut Requests) {
        let loader = (of.0, path.to_vec());
        if self.executables.contains(of) && self.libraries.insert(loader.clone()) {
            self.open(loader.clone(), requests);
            self.open(loader, requests);
        }
    }

    pub(super) fn note_libraries(&mut self, pid: u32, xml: &[u8], requests: &mut Requests) {
        let unescape =
            |name| Some(quick_xml::escape::unescape(str::from_utf8(name).ok()?).ok()?.into_owned());
        let names = attributes(xml, "<library name=\"")
            .filter_map(unescape)
            .filter(|name| name.starts_with('/'));
        let places = names.map(|name| (pid, name.into_bytes()));
        let new: Vec<Place> = places.filter(|place| self.libraries.insert(place.clone())).collect();
        if self.reads_libraries {
            new.into_iter().take(MAX_AHEAD).for_each(|place| self.open(place, requests));
        }
    }

    pub(super) fn note_absent(&mut self, place: Place, reply: Vec<u8>) {
        self.absent.insert(place, reply);
    }

    pub(super) fn absence(&self, place: &Place) -> Option<Vec<u8>> {
        self.absent.get(place).cloned()
    }

    /// Whether the client will read this file's symbols.
    pub(super) fn is_wanted_library(&self, place: &Place) -> bool {
        self.reads_libraries && self.libraries.contains(place)
    }

    /// Says where it was opened, unless nobody wants it any more.
    pub(super) fn settle(&mut self, serial: u64, result: Opened) -> Option<Place> {
        let opening = self.unclaimed.iter_mut().find(|opening| opening.serial == serial)?;
        opening.result = Some(result);
        Some(opening.place.clone())
    }

    /// `None` until the stub has answered.
    pub(super) fn claim(&mut self, place: &Place, requests: &mut Requests) -> Option<Opened> {
        if let Some(reply) = self.absence(place) {
            return Some(Err(reply));
        }
        let position =
            |place: &Place| self.unclaimed.iter().position(|opening| opening.place == *place);
        let index = position(place);
        // With its first library, the client shows that it wants the others.
        let is_first = self.libraries.contains(place) && !self.reads_libraries;
        let others = self.libraries.iter().filter(|other| {
            is_first && other.0 == place.0 && *other != place && position(other).is_none()
        });
        let wanted: Vec<Place> = index
            .is_none()
            .then_some(place)
            .into_iter()
            .chain(others.take(MAX_AHEAD))
            .cloned()
            .collect();
        self.reads_libraries |= is_first;
        wanted.into_iter().for_each(|place| self.open(place, requests));
        let result = self.unclaimed[index?].result.take()?;
        self.unclaimed.remove(index?);
        Some(result)
    }
}
