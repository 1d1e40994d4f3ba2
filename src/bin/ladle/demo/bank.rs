//! The bank data: customers with insurances, accounts and claims, the same for every run at one scale.
//!
//! The file stands alone, so that tests and benchmarks can include it to fill real servers. Rows come
//! in the order of their primary key, which counts from 1. Money is in cents.

use rand::rngs::Xoshiro256PlusPlus as Generator;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, StandardNormal, Zipf};

const CUSTOMERS_AT_SCALE_1: f64 = 250_000.0;
const SHARE_WITH_ACCOUNTS: f64 = 0.57;
const MOST_ACCOUNTS: usize = 12;
/// Makes about 1.3 accounts per customer.
const CHANCE_OF_ANOTHER_ACCOUNT: f64 = 0.562;
const CLAIM_SKEW: f64 = 0.8;

const GIVEN_NAMES: [&str; 16] = [
    "Ada", "Bruno", "Chloe", "Dmitri", "Elena", "Farid", "Grace", "Hiro", "Ines", "Jonas", "Keira", "Luca",
    "Maya", "Noor", "Oscar", "Priya",
];
const FAMILY_NAMES: [&str; 16] = [
    "Abbott", "Baptiste", "Costa", "Dubois", "Eriksen", "Fischer", "Garcia", "Haddad", "Ivanov", "Jensen",
    "Kowalski", "Lindgren", "Moreau", "Nakamura", "Okafor", "Petrov",
];
const CITY_STARTS: [&str; 20] = [
    "Ash", "Birch", "Clay", "Deer", "Elm", "Fair", "Glen", "Hazel", "Iron", "King", "Lake", "Mill", "North",
    "Oak", "Pine", "Queens", "Red", "Stone", "Thorn", "West",
];
const CITY_ENDS: [&str; 10] =
    ["bridge", "bury", "dale", "field", "ford", "haven", "mouth", "port", "ton", "wick"];

pub struct Customer {
    pub cust_id: i64,
    pub name: String,
    pub city: String,
    pub income: i64,
}

pub struct Insurance {
    pub insurance_id: i64,
    pub cust_id: i64,
    pub premium: i64,
}

pub struct Account {
    pub account_id: i64,
    /// The holder's `cust_id`.
    pub account_no: i64,
    pub iban: String,
    pub balance: i64,
}

pub struct Claim {
    pub claim_id: i64,
    pub cust_id: i64,
    pub amount: i64,
}

/// Each table has a generator of its own, so they can be made in any order or at once.
#[derive(Debug, Clone, Copy)]
pub struct Bank {
    customers: i64,
}

impl Bank {
    /// 250,000 customers at scale 1, and never fewer than one.
    pub fn at_scale(scale: f64) -> Self {
        Self { customers: ((CUSTOMERS_AT_SCALE_1 * scale).round() as i64).max(1) }
    }

    /// In 200 cities, with incomes normal(5,000, 1,000).
    pub fn customers(self) -> impl Iterator<Item = Customer> {
        let mut random = Generator::seed_from_u64(1);
        (1..=self.customers).map(move |cust_id| Customer {
            cust_id,
            name: [pick(&mut random, &GIVEN_NAMES), pick(&mut random, &FAMILY_NAMES)].join(" "),
            city: [pick(&mut random, &CITY_STARTS), pick(&mut random, &CITY_ENDS)].concat(),
            income: cents(normal(&mut random, 5_000.0, 1_000.0)),
        })
    }

    /// 0, 1 or 2 per customer.
    pub fn insurances(self) -> impl Iterator<Item = Insurance> {
        let mut random = Generator::seed_from_u64(2);
        let holders = self.shuffled_ids(&mut random, |random| random.random_range(0..=2));
        (1..).zip(holders).map(move |(insurance_id, cust_id)| Insurance {
            insurance_id,
            cust_id,
            premium: random.random_range(2_000..=50_000),
        })
    }

    /// 57% of customers hold 1 to 12, geometrically, with balances normal(10,000, 5,000).
    pub fn accounts(self) -> impl Iterator<Item = Account> {
        let mut random = Generator::seed_from_u64(3);
        let holders = self.shuffled_ids(&mut random, |random| {
            let mut held = usize::from(random.random_bool(SHARE_WITH_ACCOUNTS));
            while (1..MOST_ACCOUNTS).contains(&held) && random.random_bool(CHANCE_OF_ANOTHER_ACCOUNT) {
                held += 1;
            }
            held
        });
        (1..).zip(holders).map(move |(account_id, account_no)| Account {
            account_id,
            account_no,
            iban: format!("XB{:020}", random.random::<u64>()),
            balance: cents(normal(&mut random, 10_000.0, 5_000.0)),
        })
    }

    /// As many as customers, who file them by Zipf's law. Amounts are log-normal.
    pub fn claims(self) -> impl Iterator<Item = Claim> {
        let mut random = Generator::seed_from_u64(4);
        let by_rank = self.shuffled_ids(&mut random, |_| 1);
        let rank = Zipf::new(self.customers as f64, CLAIM_SKEW).expect("there is at least one customer");
        (1..=self.customers).map(move |claim_id| Claim {
            claim_id,
            cust_id: by_rank[(rank.sample(&mut random) as usize).min(by_rank.len()) - 1],
            amount: cents(normal(&mut random, 6.0, 1.0).exp()),
        })
    }

    /// Each customer's id as many times as `copies` says, in random order.
    fn shuffled_ids(self, random: &mut Generator, copies: impl Fn(&mut Generator) -> usize) -> Vec<i64> {
        let mut ids = Vec::new();
        for id in 1..=self.customers {
            for _ in 0..copies(random) {
                ids.push(id);
            }
        }
        ids.shuffle(random);
        ids
    }
}

fn pick<'a>(random: &mut Generator, words: &[&'a str]) -> &'a str {
    words[random.random_range(0..words.len())]
}

fn normal(random: &mut Generator, mean: f64, deviation: f64) -> f64 {
    mean + deviation * random.sample::<f64, _>(StandardNormal)
}

fn cents(amount: f64) -> i64 {
    (amount * 100.0).round() as i64
}
