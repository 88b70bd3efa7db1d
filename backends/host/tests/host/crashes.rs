//! Power cuts, failing calls and full disks. What was answered stays; what failed is whole or absent.

use fastrand::Rng;
use sectorfs_host::Options;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_mdm::{Cause, Class, Instruction, SECTOR};

use crate::model::Model;
use crate::support::*;

/// Runs programs under `trouble`, crashes, and checks what is left, several times over.
async fn survive(seed: u64, trouble: impl Fn(&SimulatedDisk, &mut Rng)) {
    let (mut rng, mut disk) = (Rng::with_seed(seed), SimulatedDisk::new(seed));
    // The last answered state, then the failed ones since.
    let (mut number, mut possible) = (0, vec![Model::default()]);
    for _ in 0..5 {
        let host = try_open(&disk, options_for(seed)).unwrap();
        let mut renter = Renter::form(host.clone(), 0).await;
        let found = Model(renter.contents().await);
        let candidates = if renter.revision.number == number {
            &possible[..1]
        } else {
            &possible[1..]
        };
        assert!(renter.revision.number <= number + 1, "seed {seed}");
        assert!(
            candidates.iter().any(|model| model.0 == found.0),
            "seed {seed}"
        );
        found.check(&mut rng, &renter).await;
        (number, possible) = (renter.revision.number, vec![found]);

        trouble(&disk, &mut rng);
        for _ in (0..8).take_while(|_| !disk.is_off()) {
            let mut next = possible[0].clone();
            match renter
                .run(next.program(&mut rng, renter.revision.id).0)
                .await
            {
                Ok(_) if renter.revision.number == number => {}
                Ok(_) => (number, possible) = (renter.revision.number, vec![next]),
                Err(fault) => {
                    assert_eq!(fault.class(), Class::Host, "seed {seed}: {fault}");
                    possible.push(next);
                }
            }
            if rng.u8(..3) == 0 {
                let _ = host.flush();
            }
        }
        disk = disk.crash();
        // Recovery itself is cut short too.
        disk.power_off_after(rng.u64(..[12, 150][seed as usize % 2]));
        let _ = try_open(&disk, options_for(seed));
        disk = disk.crash();
    }
}

#[tokio::test]
async fn power_cuts_lose_nothing_that_was_answered() {
    for seed in seeds(6) {
        survive(seed, |disk, rng| disk.power_off_after(rng.u64(..120))).await;
    }
}

#[tokio::test]
async fn failing_calls_lose_nothing_that_was_answered() {
    for seed in seeds(4) {
        survive(1 << 32 | seed, |disk, rng| disk.fail_one_in(rng.u32(8..40))).await;
    }
}

#[tokio::test]
async fn full_disks_lose_nothing_that_was_answered() {
    for seed in seeds(3) {
        survive(2 << 32 | seed, |disk, rng| {
            disk.set_capacity(disk.used().saturating_sub(rng.u64(..9 << 20)))
        })
        .await;
    }
}

#[tokio::test]
async fn a_power_cut_at_every_call_of_a_commit_and_a_checkpoint_leaves_one_state() {
    let program = || {
        [
            write(10, noise(1, 9000)),
            resize(2),
            write(SECTOR, noise(2, 300_000)),
        ]
    };
    for calls in 0.. {
        let disk = SimulatedDisk::new(calls);
        let host = open(&disk);
        let mut renter = Renter::form(host.clone(), 0).await;
        renter
            .run([resize(1), write(0, noise(0, 300_000))])
            .await
            .unwrap();
        disk.power_off_after(calls);
        let answered = renter.run(program()).await.is_ok();
        let flushed = host.flush().is_ok();
        let after = Renter::form(open(&disk.crash()), 0).await;
        assert!(after.revision.number == 2 || !answered);
        for position in 0..after.revision.size / SECTOR {
            after.read(position * SECTOR, 300_000).await.unwrap();
        }
        if answered && flushed {
            break;
        }
    }
}

#[tokio::test]
async fn a_power_cut_while_a_host_is_made_leaves_a_folder_that_opens() {
    for calls in (0..6).chain(1024..1046) {
        let disk = SimulatedDisk::new(calls);
        disk.power_off_after(calls);
        let _ = try_open(&disk, Options::default());
        assert_eq!(
            Renter::form(open(&disk.crash()), 0).await.revision.number,
            0
        );
    }
}

#[tokio::test]
async fn a_host_filled_to_the_last_byte_restarts_and_can_be_emptied() {
    let disk = SimulatedDisk::new(0);
    disk.set_capacity(32 << 20);
    let mut renter = Renter::form(open(&disk), 0).await;
    renter.run((1..=16).map(resize)).await.unwrap();
    let mut offset = 0;
    for len in [128 << 10, 4096] {
        while renter
            .run([write(offset, noise(offset, len))])
            .await
            .is_ok()
        {
            offset += len;
        }
    }
    assert_eq!(
        cause(renter.run([write(offset, noise(0, 4096))]).await),
        Cause::Full
    );

    let mut renter = Renter::form(open(&disk.crash()), 0).await;
    assert_eq!(
        renter.read(0, 128 << 10).await.unwrap(),
        noise(0, 128 << 10)
    );
    for last in (12..16).rev() {
        let swap = Instruction::Swap {
            first: (15 - last) * SECTOR,
            second: last * SECTOR,
            size: SECTOR,
        };
        renter
            .run([swap, resize(last), write(0, noise(last, 4096))])
            .await
            .unwrap();
    }
    renter.run([write(0, noise(1, SECTOR))]).await.unwrap();
}
