//! Guards, and the arithmetic of `LET`.

use super::{
    ast::{Atom, Guard, Reference, Term},
    lexer::Kind,
    parser::{Parsed, Parser},
};
use crate::{
    diagnostic::{Diagnostic, Span},
    limits,
    rcode::{Arithmetic, Measure, Op, Relation, Status},
    wording::{brief, head},
};

const ATOMS: [&str; 18] = [
    "FAULTY",
    "TRANSIENT",
    "RUNNING",
    "PRESENT",
    "STARTED",
    "RESTARTED",
    "ISOLATED",
    "STOPPED",
    "KILLED",
    "FIRED",
    "REBOOTED",
    "REINTEGRATED",
    "ERRN",
    "ERRT",
    "PHASE",
    "VAL",
    "DEADLOCKED",
    "NOT",
];

impl Parser<'_> {
    /// A guard; none if a value in it could not be had.
    pub(super) fn guard(&mut self) -> Parsed<Option<Guard<Reference>>> {
        let (mut terms, gaps) = (Vec::new(), self.gaps);
        self.chain(&mut terms, &mut 0, 0)?;
        Ok((gaps == self.gaps).then_some(terms))
    }

    /// Operands joined by `AND` and `OR`, which bind equally, from the left.
    fn chain(&mut self, terms: &mut Guard<Reference>, atoms: &mut usize, depth: usize) -> Parsed<()> {
        let start = self.token.span;
        self.operand(terms, atoms, depth)?;
        let mut previous = None;
        // Where the reading closes a parenthesis that the text lacks, and the operator that follows.
        let mut changes: Vec<(u32, Span)> = Vec::new();
        while self.at("AND") || self.at("OR") {
            let and = self.at("AND");
            if previous.replace(and) == Some(!and) {
                changes.push((self.last.end, self.token.span));
            }
            self.advance();
            self.operand(terms, atoms, depth)?;
            terms.push(if and { Term::And } else { Term::Or });
        }
        if let Some(&(_, operator)) = changes.first() {
            let (mut reading, mut from) = ("(".repeat(changes.len()), start.start);
            for (end, _) in changes {
                reading += head(self.out.text(Span { start: std::mem::replace(&mut from, end), end, ..start }));
                reading.push(')');
            }
            reading += head(self.out.text(Span { start: from, end: self.last.end, ..start }));
            let warning =
                Diagnostic::warning("mixed-and-or", operator, "`AND` and `OR` bind equally, from left to right");
            self.out.push(warning.help(format!("this reads as `{}`; add parentheses to say so", brief(&reading))));
        }
        Ok(())
    }

    fn operand(&mut self, terms: &mut Guard<Reference>, atoms: &mut usize, depth: usize) -> Parsed<()> {
        self.check_depth(depth, "parentheses and NOTs inside each other")?;
        self.count_item()?;
        let start = self.token.span;
        if self.eat(&["NOT"]) {
            self.operand(terms, atoms, depth + 1)?;
            terms.push(Term::Not);
        } else if self.eat_symbol('(') {
            self.chain(terms, atoms, depth + 1)?;
            if !self.eat_symbol(')') {
                let error = self.expected("`AND`, `OR` or `)`", &["AND", "OR"]);
                return Err(self.fail(error.related(start, "this is still open")));
            }
        } else {
            *atoms += 1;
            if *atoms > limits::GUARD_ATOMS {
                let error = Diagnostic::limit(start, "atoms in a guard", limits::GUARD_ATOMS);
                return Err(self.fail(error.help("one atom on a group can take the place of one for each member")));
            }
            let atom = self.atom()?;
            terms.push(Term::Atom(atom, start.to(self.last)));
        }
        Ok(())
    }

    fn atom(&mut self) -> Parsed<Atom<Reference>> {
        let dashed = self.eat_symbol('-');
        let word = self.word();
        let keyword = match word.as_str() {
            "F" if dashed => "FAULTY",
            "R" if dashed => "RESTARTED",
            "I" if dashed => "ISOLATED",
            "K" if dashed => "KILLED",
            "P" if dashed => "PRESENT",
            "D" if dashed => "DEADLOCKED",
            keyword => keyword,
        };
        if keyword == "NOT" || !ATOMS.contains(&keyword) {
            let compared = matches!(self.peek().kind, Kind::Relation(_) | Kind::Symbol('='));
            let advice = match (self.at_sort(), keyword.len()) {
                (_, 1) if compared => format!("a variable is read as `VAL({})`", keyword.to_lowercase()),
                (Some(_), _) => "the condition comes first, and its entity after it".to_owned(),
                _ => format!("the conditions are {}", ATOMS[..ATOMS.len() - 1].join(", ")),
            };
            return Err(self.unexpected_with("a condition such as `FAULTY T1`", &ATOMS, &advice));
        }
        self.advance();
        let mut compare = |measure| Ok(Atom::Compare(measure, self.reference()?, self.relation()?, self.integer()?));
        let status = match keyword {
            "ERRN" => return compare(Measure::Errn),
            "ERRT" => return compare(Measure::Errt),
            "PHASE" => return compare(Measure::Phase),
            "VAL" => return Ok(Atom::Variable(self.val()?, self.relation()?, self.integer()?)),
            "DEADLOCKED" => return Ok(Atom::Deadlocked(self.reference()?, self.reference()?)),
            "FAULTY" => Status::Faulty,
            "TRANSIENT" => Status::Transient,
            "RUNNING" | "PRESENT" => Status::Running,
            "STARTED" => Status::Started,
            "RESTARTED" => Status::Restarted,
            "ISOLATED" => Status::Isolated,
            "STOPPED" | "KILLED" => Status::Stopped,
            "FIRED" => Status::Fired,
            "REBOOTED" => Status::Rebooted,
            _ => Status::Reintegrated,
        };
        Ok(Atom::Is(status, self.reference()?))
    }

    fn relation(&mut self) -> Parsed<Relation> {
        let relation = match (self.token.kind, self.word().as_str()) {
            (Kind::Relation(relation), _) => relation,
            (_, "EQ") => Relation::Equal,
            (_, "NEQ") => Relation::NotEqual,
            (_, "GT") => Relation::Greater,
            (_, "GE") => Relation::GreaterOrEqual,
            (_, "LT") => Relation::Less,
            (_, "LE") => Relation::LessOrEqual,
            (kind, _) => {
                let help = match (kind, self.peek().kind) {
                    (Kind::Symbol('='), Kind::Relation(Relation::Greater)) => "write `>=`",
                    (Kind::Symbol('='), Kind::Relation(Relation::Less)) => "write `<=`",
                    (Kind::Symbol('='), _) => "write `==`",
                    _ => "write `==`, `!=`, `<`, `<=`, `>` or `>=`",
                };
                let error = self.expected("a comparison", &[]).help(help);
                return Err(self.fail(error));
            }
        };
        self.advance();
        Ok(relation)
    }

    /// The `(a)` after `VAL`.
    fn val(&mut self) -> Parsed<u8> {
        self.expect_symbol('(')?;
        let variable = self.variable()?;
        self.expect_symbol(')')?;
        Ok(variable)
    }

    pub(super) fn variable(&mut self) -> Parsed<u8> {
        match *self.word().as_str().as_bytes() {
            [letter] => Ok((self.advance(), letter - b'A').1),
            _ => Err(self.unexpected("a variable, `a` to `z`", &[])),
        }
    }

    /// Terms joined by `PLUS` and `MINUS`, or, if `product`, factors joined by `TIMES` and `DIV`.
    pub(super) fn arithmetic(&mut self, code: &mut Vec<Op>, product: bool, depth: usize) -> Parsed<()> {
        let mut operator = None;
        loop {
            if product { self.factor(code, depth) } else { self.arithmetic(code, true, depth) }?;
            code.extend(operator.map(Op::Compute));
            operator = Some(match (self.token.kind, self.word().as_str(), product) {
                (Kind::Symbol('+'), _, false) | (_, "PLUS", false) => Arithmetic::Add,
                (Kind::Symbol('-'), _, false) | (_, "MINUS", false) => Arithmetic::Subtract,
                (Kind::Symbol('*'), _, true) | (_, "TIMES", true) => Arithmetic::Multiply,
                (Kind::Symbol('/'), _, true) | (_, "DIV", true) => Arithmetic::Divide,
                _ => return Ok(()),
            });
            self.advance();
        }
    }

    pub(super) fn factor(&mut self, code: &mut Vec<Op>, depth: usize) -> Parsed<()> {
        self.check_depth(depth, "parentheses inside each other")?;
        self.count_item()?;
        if self.eat_symbol('(') {
            self.arithmetic(code, false, depth + 1)?;
            return self.expect_symbol(')');
        }
        if self.at_symbol('-') && matches!(self.peek().kind, Kind::Word | Kind::Symbol('(')) {
            self.advance();
            self.factor(code, depth + 1)?;
            code.extend([Op::Push(-1), Op::Compute(Arithmetic::Multiply)]);
            return Ok(());
        }
        self.operands += 1;
        if self.operands > limits::GUARD_ATOMS {
            let error = Diagnostic::limit(self.token.span, "operands in a LET", limits::GUARD_ATOMS);
            return Err(self.fail(error.help("split it in two")));
        }
        if self.at_number() {
            code.push(Op::Push(self.integer()?));
        } else if self.eat(&["VAL"]) {
            code.push(Op::Load(self.val()?));
        } else if self.word().as_str().len() == 1 {
            code.push(Op::Load(self.variable()?));
        } else {
            return Err(self.unexpected("a number, or a variable from `a` to `z`", &["VAL"]));
        }
        Ok(())
    }
}
