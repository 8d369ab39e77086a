//! The namespaces and classes around a function, from its place in a DWARF unit.

use gimli::{AttributeValue, Reader, UnitOffset, UnitRef, constants as dw};

/// `outer::Inner::` for the function whose entry, or inlined copy, is at `offset`.
pub fn scopes_of<R: Reader<Offset = usize>>(
    unit: UnitRef<R>,
    offset: UnitOffset,
) -> Option<Vec<u8>> {
    let mut scopes = Vec::new();
    for ancestor in ancestors(unit, declaration(unit, offset)?)? {
        let entry = unit.entry(ancestor).ok()?;
        let name = entry.attr_value(dw::DW_AT_name).and_then(|name| unit.attr_string(name).ok());
        match (entry.tag(), name) {
            (dw::DW_TAG_namespace, None) => scopes.extend_from_slice(b"(anonymous namespace)::"),
            (
                dw::DW_TAG_namespace
                | dw::DW_TAG_class_type
                | dw::DW_TAG_structure_type
                | dw::DW_TAG_union_type,
                Some(name),
            ) => scopes.extend(name.to_slice().ok()?.iter().chain(b"::")),
            // As in gdb, what is local to a function or to a lambda has no scopes beyond it.
            _ => scopes.clear(),
        }
    }
    Some(scopes)
}

/// Follows an inlined copy to its function, and a definition to its declaration.
fn declaration<R: Reader<Offset = usize>>(
    unit: UnitRef<R>,
    mut at: UnitOffset,
) -> Option<UnitOffset> {
    const MOST_LINKS: usize = 8;
    for _ in 0..MOST_LINKS {
        let entry = unit.entry(at).ok()?;
        let origin = entry.attr_value(dw::DW_AT_abstract_origin);
        match origin.or(entry.attr_value(dw::DW_AT_specification)) {
            None => return Some(at),
            Some(AttributeValue::UnitRef(next)) => at = next,
            Some(_) => return None,
        }
    }
    None
}

/// Outermost first. An entry does not name its parent, so this descends from the root.
fn ancestors<R: Reader<Offset = usize>>(
    unit: UnitRef<R>,
    wanted: UnitOffset,
) -> Option<Vec<UnitOffset>> {
    let mut path = vec![unit.header.root_offset()];
    loop {
        let mut children = unit.entries_at_offset(*path.last()?).ok()?;
        children.next_entry().ok()?;
        children.next_entry().ok()?;
        let mut holder = None;
        while let Some(child) = children.current().filter(|child| child.offset() <= wanted) {
            holder = Some(child.offset());
            children.next_sibling().ok()?;
        }
        match holder? {
            found if found == wanted => return Some(path),
            holder => path.push(holder),
        }
    }
}
