//! Calls a Rust function from SQL, in a program that is not async. Run it with
//! `cargo run --example custom_function`.

use std::error::Error;
use std::io::{self, Write};
use std::sync::Arc;

use ladle::arrow::array::{AsArray, Float64Array};
use ladle::arrow::datatypes::{DataType, Float64Type};
use ladle::blocking::Engine;
use ladle::{Behavior, ScalarFunction};

fn main() -> Result<(), Box<dyn Error>> {
    run(&mut io::stdout())
}

pub fn run(out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let file = tempfile::NamedTempFile::new()?;
    rusqlite::Connection::open(&file)?.execute_batch(
        "CREATE TABLE readings (city TEXT, fahrenheit REAL);
         INSERT INTO readings VALUES ('Oslo', 23), ('Lima', 68), ('Cairo', 95), ('Quito', 59), ('Nuuk', NULL)",
    )?;
    let engine = Engine::new()?;
    engine.attach("weather", &file.path().to_string_lossy())?;

    let celsius = ScalarFunction::new([DataType::Float64], DataType::Float64, |arguments, _rows| {
        let fahrenheit = arguments[0].as_primitive::<Float64Type>();
        let celsius: Float64Array = fahrenheit.unary(|degrees| (degrees - 32.0) / 1.8);
        Ok(Arc::new(celsius))
    });
    // With this promise, a sort by the function can become a sort by the column, which the source does.
    engine.register_function("celsius", celsius.with_behavior(Behavior::Increasing))?;

    let warmest = "SELECT city, celsius(fahrenheit) AS degrees FROM weather.readings
                   WHERE celsius(fahrenheit) > $1
                   ORDER BY degrees DESC LIMIT FIRST 2";
    for row in engine.session().run_with(warmest, &[0.into()])?.rows::<(String, f64)>() {
        let (city, degrees) = row?;
        writeln!(out, "{city}: {degrees:.1} °C")?;
    }
    Ok(())
}
