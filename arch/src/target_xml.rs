//! The target description. It has little white space, because it crosses slow serial lines. It
//! does have line breaks: gdb copies it into trace files, and cannot read back a line of 1,000 bytes.

use crate::Register;

/// The type definitions of one feature.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Types(String);

impl Types {
    pub fn vector(&mut self, id: &str, element: &str, count: usize) {
        self.0 += &format!("<vector id=\"{id}\" type=\"{element}\" count=\"{count}\"/>\n");
    }

    /// `fields` are names with their types.
    pub fn union(&mut self, id: &str, fields: &[(&str, impl AsRef<str>)]) {
        self.0 += &format!(r#"<union id="{id}">"#);
        for (name, type_name) in fields {
            self.0 += &format!(r#"<field name="{name}" type="{}"/>"#, type_name.as_ref());
        }
        self.0 += "</union>\n";
    }

    /// A 32-bit word of flags. `bits` names each bit from bit 0 up, with `-` for one that has no
    /// name; a name that is repeated is a field of several bits.
    pub fn flags(&mut self, id: &str, bits: &str) {
        self.0 += &format!(r#"<flags id="{id}" size="4">"#);
        let names: Vec<&str> = bits.split_whitespace().collect();
        let mut start = 0;
        for field in names.chunk_by(|a, b| a == b) {
            let (name, end) = (field[0], start + field.len() - 1);
            if name != "-" {
                self.0 += &format!(r#"<field name="{name}" start="{start}" end="{end}"/>"#);
            }
            start = end + 1;
        }
        self.0 += "</flags>\n";
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feature {
    pub name: &'static str,
    pub types: Types,
    /// The number of its first register. It ends where the next feature starts.
    pub first: usize,
}

pub fn render(architecture: &str, features: &[Feature], registers: &[Register]) -> String {
    let mut xml = format!(
        r#"<?xml version="1.0"?><target><architecture>{architecture}</architecture><osabi>GNU/Linux</osabi>"#
    );
    let ends = features.iter().skip(1).map(|next| next.first).chain([registers.len()]);
    for (feature, end) in features.iter().zip(ends) {
        xml += &format!(r#"<feature name="org.gnu.gdb.{}">{}"#, feature.name, feature.types.0);
        for register in &registers[feature.first..end] {
            xml += &format!(r#"<reg name="{}" bitsize="{}""#, register.name, register.size * 8);
            if !register.type_name.is_empty() {
                xml += &format!(r#" type="{}""#, register.type_name);
            }
            if !register.attributes.is_empty() {
                xml += &format!(" {}", register.attributes);
            }
            xml += "/>\n";
        }
        xml += "</feature>";
    }
    xml + "</target>"
}
