//! The words that fit at the cursor and begin as typed.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use ladle::BuiltInFunction;
use nu_ansi_term::{Color, Style};
use reedline::Suggestion;

use super::context::{Context, Want};
use super::names::{Name, Names, Question};
use super::scope::Origin;
use crate::commands::{self, help, with_home};
use crate::lookup::{quoted, same_name, spelled};

const OPERAND_KEYWORDS: &str =
    "CASE CAST TRY_CAST DISTINCT EXISTS NOT NULL TRUE FALSE INTERVAL SELECT IN LIKE BETWEEN WHEN";

static BUILT_IN: LazyLock<Vec<String>> =
    LazyLock::new(|| BuiltInFunction::all().into_iter().map(|function| function.name).collect());

pub fn list(context: &Context, names: &mut Names) -> Vec<Suggestion> {
    let mut offers = Offers { context, names, typed: context.typed.to_lowercase(), list: Vec::new() };
    offers.fill();
    let mut seen = HashSet::new();
    offers.list.into_iter().filter(|offer| seen.insert(offer.value.clone())).collect()
}

struct Offers<'a> {
    context: &'a Context,
    names: &'a mut Names,
    /// In lower case.
    typed: String,
    list: Vec<Suggestion>,
}

impl Offers<'_> {
    fn fill(&mut self) {
        match &self.context.want {
            Want::Nothing => {}
            Want::Indent => self.push("    ".to_owned(), Style::new(), false),
            Want::Keywords(words) => self.keywords(words),
            Want::Choices(words) => self.words(words.split(' ')),
            Want::Commands => self.words(commands::names()),
            Want::Formats => self.words(commands::format_names()),
            Want::Topics => self.words(help::topics().map(str::to_lowercase).chain(BUILT_IN.iter().cloned())),
            Want::Files => self.files(),
            Want::Settings(keywords) => {
                self.keywords(keywords);
                self.words(self.names.shown("SHOW ALL"));
            }
            Want::ValuesOf(setting) => self.words(self.names.values_of(setting)),
            Want::Sources => self.plain_names(self.names.shown("SHOW SOURCES")),
            Want::Views => self.plain_names(self.names.views()),
            Want::OwnFunctions => self.plain_names(self.names.shown("SHOW FUNCTIONS")),
            Want::Functions => self.words(self.functions()),
            Want::Tables => self.tables(""),
            Want::TableColumn => {
                self.tables(".");
                self.columns(&Origin::Named(self.context.qualifier.clone()));
            }
            Want::Operand => self.operands(),
        }
    }

    fn fits(&self, word: &str) -> bool {
        word.to_lowercase().starts_with(&self.typed)
    }

    fn push(&mut self, value: String, style: Style, append_whitespace: bool) {
        self.list.push(Suggestion { value, style: Some(style), append_whitespace, ..Suggestion::default() });
    }

    fn words(&mut self, words: impl IntoIterator<Item = impl AsRef<str>>) {
        for word in words {
            if self.fits(word.as_ref()) {
                self.push(word.as_ref().to_owned(), Style::new(), true);
            }
        }
    }

    /// In lower case for those who type them so.
    fn keywords(&mut self, words: &str) {
        let is_lower = self.context.typed.chars().any(char::is_lowercase);
        for word in words.split_whitespace() {
            let word = if word == "TRY_CAST" { word.to_owned() } else { word.replace('_', " ") };
            if self.fits(&word) && !self.context.is_quoted {
                self.push(if is_lower { word.to_lowercase() } else { word }, Color::Green.normal(), true);
            }
        }
    }

    /// `owner` goes before it and `ending` after it.
    fn name(&mut self, owner: &str, name: &str, ending: &str) {
        if self.fits(name) {
            let name = if self.context.is_quoted { quoted(name) } else { spelled(name) };
            let is_last = ending.is_empty() && matches!(self.context.want, Want::Tables);
            let style = if ending.is_empty() { Style::new() } else { Color::Cyan.normal() };
            self.push(format!("{owner}{name}{ending}"), style, is_last);
        }
    }

    fn plain_names(&mut self, names: Vec<String>) {
        names.iter().for_each(|name| self.name("", name, ""));
    }

    fn functions(&self) -> Vec<String> {
        [self.names.shown("SHOW FUNCTIONS"), BUILT_IN.clone()].concat()
    }

    /// The tables of the sources with this name, or of all.
    fn listings(&mut self, only: Option<&str>) -> Vec<(String, Arc<[Name]>)> {
        let mut sources = self.names.shown("SHOW SOURCES");
        sources.retain(|source| only.is_none_or(|only| same_name(only, source)));
        sources.into_iter().map(|source| (source.clone(), self.names.get(Question::Tables(source)))).collect()
    }

    fn tables(&mut self, ending: &str) {
        let (source, schema) = match &self.context.qualifier[..] {
            [] => return self.unqualified_tables(ending),
            [source] => (source, None),
            [source, schema] => (source, Some(schema)),
            _ => return,
        };
        for (_, tables) in self.listings(Some(source)) {
            for table in tables.iter().filter(|table| is_in(table, schema)) {
                self.name("", &table.text, ending);
            }
            if schema.is_none() && (self.list.is_empty() || self.typed.is_empty()) {
                let elsewhere = tables.iter().filter(|table| !table.is_on_path || !self.typed.is_empty());
                let schemas: Vec<&str> = elsewhere.filter_map(|table| table.schema.as_deref()).collect();
                schemas.into_iter().for_each(|schema| self.name("", schema, "."));
            }
        }
    }

    /// A table whose name is not its own comes with its source.
    fn unqualified_tables(&mut self, ending: &str) {
        let mut own: Vec<String> = self.context.scope.ctes.iter().map(|(name, _)| name.clone()).collect();
        own.extend(self.names.views());
        own.iter().filter(|_| ending.is_empty()).for_each(|name| self.name("", name, ""));
        self.names.shown("SHOW SOURCES").iter().for_each(|source| self.name("", source, "."));

        let listings = self.listings(None);
        let (mut taken, mut shared) = (HashSet::new(), HashSet::new());
        let on_path = |tables: &[Name]| -> HashSet<String> {
            tables.iter().filter(|table| table.is_on_path).map(|table| table.text.to_lowercase()).collect()
        };
        let names = listings.iter().flat_map(|(_, tables)| on_path(tables));
        for name in names.chain(own.iter().map(|name| name.to_lowercase())) {
            shared.extend(taken.replace(name));
        }
        for (source, tables) in &listings {
            for table in tables.iter().filter(|table| table.is_on_path) {
                let is_shared = shared.contains(&table.text.to_lowercase());
                self.name(
                    &if is_shared { spelled(source) + "." } else { String::new() },
                    &table.text,
                    ending,
                );
            }
        }
        if self.list.is_empty() {
            self.keywords("SELECT LATERAL");
            ["generate_series", "range", "unnest"].into_iter().for_each(|name| self.name("", name, "("));
        }
    }

    /// Functions and keywords are many, and come only once no name fits.
    fn operands(&mut self) {
        let Context { qualifier, scope, .. } = self.context;
        if let Some(owner) = qualifier.last() {
            let is_owner = |label: &String| same_name(label, owner) && qualifier.len() == 1;
            return match scope.relations.iter().find(|relation| relation.label.as_ref().is_some_and(is_owner))
            {
                Some(relation) => self.columns(&relation.origin),
                None => {
                    self.columns(&Origin::Named(qualifier.clone()));
                    self.tables(".");
                }
            };
        }
        scope.relations.iter().for_each(|relation| self.columns(&relation.origin));
        scope.labels.iter().for_each(|label| self.name("", label, ""));
        scope
            .relations
            .iter()
            .flat_map(|relation| &relation.label)
            .for_each(|label| self.name("", label, "."));
        if self.list.is_empty() {
            self.keywords(OPERAND_KEYWORDS);
            if !self.typed.is_empty() {
                self.functions().iter().for_each(|function| self.name("", function, "("));
            }
        }
    }

    fn columns(&mut self, origin: &Origin) {
        let subject = match origin {
            Origin::Named(path) => self.full_name(path),
            Origin::Query(sql) => Some(sql.clone()),
        };
        let columns = subject.map(|subject| self.names.get(Question::Columns(subject))).unwrap_or_default();
        columns.iter().for_each(|column| self.name("", &column.text, ""));
    }

    /// A bare name gets its source here, since the engine would wait for all sources to find it.
    fn full_name(&mut self, path: &[String]) -> Option<String> {
        let path = match path {
            [] => return None,
            [name] if !self.names.views().iter().any(|view| same_name(view, name)) => {
                let has_it = |table: &Name| table.is_on_path && same_name(&table.text, name);
                let (source, _) =
                    self.listings(None).into_iter().find(|(_, tables)| tables.iter().any(has_it))?;
                &[source, name.clone()]
            }
            _ => path,
        };
        Some(path.iter().map(|part| quoted(part)).collect::<Vec<_>>().join("."))
    }

    fn files(&mut self) {
        let typed = &self.context.typed;
        let (directory, begun) = typed.split_at(typed.rfind('/').map_or(0, |slash| slash + 1));
        let entries = with_home(if directory.is_empty() { "." } else { directory }).read_dir();
        let mut paths = Vec::new();
        for entry in entries.into_iter().flatten().flatten() {
            if let Some(name) = entry.file_name().to_str()
                && name.starts_with(begun)
                && (!name.starts_with('.') || !begun.is_empty())
            {
                paths.push(format!("{directory}{name}{}", if entry.path().is_dir() { "/" } else { "" }));
            }
        }
        paths.sort();
        paths.into_iter().for_each(|path| self.push(path, Style::new(), false));
    }
}

fn is_in(table: &Name, schema: Option<&String>) -> bool {
    match schema {
        Some(schema) => table.schema.as_ref().is_some_and(|own| same_name(own, schema)),
        None => table.is_on_path,
    }
}
