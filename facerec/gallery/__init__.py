"""The gallery: its public class, its contents and file, and enrolment."""
