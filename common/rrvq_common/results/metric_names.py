"""The metrics that a second may carry."""

from __future__ import annotations

from typing import NamedTuple


class MetricName(NamedTuple):
    name: str
    unit: str
    meaning: str


# Append only: stored and uploaded values are known by their place here.
METRICS = (
    MetricName("neri_vqm", "score", "Neri's nrVQM"),
    MetricName("neri_distortion", "index", "The distortion that nrVQM is mapped from"),
    MetricName("morais_score", "score", "Morais's regression on the packet-loss measures"),
    MetricName("morais_8", "index", "Morais's phase-correlation measure at 8 pixels"),
    MetricName("morais_16", "index", "Morais's phase-correlation measure at 16 pixels"),
    MetricName("morais_32", "index", "Morais's phase-correlation measure at 32 pixels"),
    MetricName("farias_blockiness", "index", "Farias's blockiness"),
    MetricName("min_blocky_share", "share", "Blocks that Min's map marks as blocky"),
    MetricName("min_verdict", "code", "Min's verdict: no error, compression or transmission"),
    MetricName("borer_jerkiness", "index", "Borer's jerkiness, from 0 (smooth) to 1"),
    MetricName("huynh_thu_frozen_share", "share", "Time frozen, by Huynh-Thu and Ghanbari"),
    MetricName("huynh_thu_quality", "score", "Their temporal quality, from 1 to 5 (no freeze)"),
    MetricName("wolf_fdf", "share", "Wolf's fraction of dropped frames"),
    MetricName("wolf_fdf_reduced", "share", "The same, less those that the source has too"),
    MetricName("quantiser", "QP", "The mean quantiser, on H.264's 8-bit scale"),
    MetricName("weighted_mse", "MSE", "The MSE, weighted by region of interest and visibility"),
    MetricName("bit_rate_kbps", "kbit/s", "The bit rate of the whole stream"),
    MetricName("ts_sync_losses", "count", "Losses of sync (TR 101 290, 1.1)"),
    MetricName("ts_sync_byte_errors", "count", "Wrong sync bytes (1.2)"),
    MetricName("ts_pat_errors", "count", "PATs late, scrambled or wrong (1.3)"),
    MetricName("ts_continuity_errors", "count", "Breaks in continuity counters (1.4)"),
    MetricName("ts_pmt_errors", "count", "PMTs late or scrambled (1.5)"),
    MetricName("ts_pid_errors", "count", "Video or sound absent for 5 s (1.6)"),
    MetricName("mdi_delay_factor_ms", "ms", "The delay factor (RFC 4445)"),
    MetricName("mdi_loss_rate", "1/s", "Media packets lost a second (RFC 4445)"),
    MetricName("own_drops", "count", "Datagrams that this machine dropped itself"),
    MetricName("rtp_lost", "count", "RTP packets that never came, or came too late"),
    MetricName("rtp_reordered", "count", "RTP packets that came after a later one"),
    MetricName("rtp_duplicates", "count", "RTP packets that came again"),
    MetricName("rtp_jitter_ms", "ms", "The highest interarrival jitter (RFC 3550)"),
)
