//! What must be so of any diagnostics.

use rcode_ariel::Diagnostics;

pub(crate) fn show(diagnostics: &Diagnostics) {
    assert_eq!(diagnostics.render(false).is_empty(), diagnostics.iter().next().is_none());
    for diagnostic in diagnostics.iter() {
        assert_ne!(diagnostic.code, "internal", "{}", diagnostic.message);
        let place = diagnostics.location(diagnostic);
        assert!((place.line, place.column) <= (place.end_line, place.end_column));
        diagnostics.related(diagnostic);
    }
}
